"""What a reader needs to know about a fit of the user's own model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis import display
from jaxmeta.analysis.display import Block, number
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import OneFit
from jaxmeta.analysis.summary import Exported, coefficient_table, records, statistic_notes, strict
from jaxmeta.data.messages import counted, listed


@dataclass(frozen=True, repr=False, eq=False)
class ModelSummary(Exported):
    """Prints as text, shows as HTML in a notebook, and exports a DataFrame or JSON.

    Attributes:
        k: The number of studies.
        method: The estimator's name.
        statistic: The statistic's name.
        level: The confidence level.
        alternative: That of the p-values.
        objective: The maximum of the log-likelihood plus the penalty.
        notes: What needs attention.
    """

    k: int
    method: str
    statistic: str
    level: float
    alternative: str
    objective: float
    notes: list[str]
    _parameters: pd.DataFrame
    _heading: str

    def to_frame(self) -> pd.DataFrame:
        """The table of parameters.

        Returns:
            `estimate`, `se`, `lower`, `upper`, `pvalue` and `gap`, by parameter.

        Examples:
            >>> own.summary().to_frame().se.round(4).to_dict()  # √(1/3 + 1/1)
            {'log_odds': 1.1547}
        """
        return self._parameters.copy()

    def to_dict(self) -> dict[str, Any]:
        """The whole summary as data.

        Returns:
            Plain Python values. An infinite limit is None.

        Examples:
            >>> own.summary().to_dict()["k"]
            4
        """
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return strict(public | {"parameters": records(self._parameters)})

    def _blocks(self) -> list[Block]:
        table = display.estimates(self._parameters, "parameter", self.level, self.alternative)
        return [self._heading, table, f"The objective is {number(self.objective)}.", *self.notes]


def summarise_model(fit: OneFit, choices: Choices) -> ModelSummary:
    alternative = options.choice("alternative", choices.alternative, options.ALTERNATIVES)
    name, statistic = fit.statistic(choices.statistic)
    table, notes = coefficient_table(fit, None, choices), []
    if len(held := table.index[table.se.isna()]):
        notes.append(
            f"The estimate of {listed(held)} is at a bound, so it has no standard error, and the "
            "others' take it as known."
        )
    if len(untested := table.index[np.isnan(table.pvalue)]):
        notes.append(
            f"There is no p-value for {listed(untested)}, since 0 is not inside its bounds."
        )
    heading = (
        f"A model of your own for {counted(len(fit.labels), 'study', 'studies')}, by "
        f"{fit.estimator.title}.\nIntervals and tests: {statistic.title_after(fit.estimator)}."
    )
    return ModelSummary(
        len(fit.labels),
        fit.estimator.name,
        name,
        choices.level,
        alternative,
        float(fit.solution.value),
        notes + statistic_notes(fit, table, choices),
        table,
        heading,
    )

"""Each arm's estimate and variance. An effect is the difference between two arms' estimates."""

from __future__ import annotations

from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmeta.data.effects.formulas import unbiased
from jaxmeta.data.effects.measures import MEASURES, Measure, find_measure
from jaxmeta.data.effects.result import Effects
from jaxmeta.data.effects.summaries import Summary
from jaxmeta.data.messages import listed, option
from jaxmeta.data.notes import Topic
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

if TYPE_CHECKING:
    from jaxmeta.data.effects.result import Column

# Each measure, and that of one group whose differences give it.
OF_AN_ARM = {
    "OR": "PLO",
    "RR": "PLN",
    "RD": "PR",
    "IRR": "IRLN",
    "MD": "MN",
    "SMD": "MN",
    "ROM": "MNLN",
}


def measure_code(name: str) -> str:
    measure = find_measure(name)
    for code in OF_AN_ARM:
        if MEASURES[code] is measure:
            return code
    raise InputError(
        f"{option('measure')} is {name!r}. A network takes {', '.join(OF_AN_ARM)}, or effects that "
        "are already computed."
    )


def arm_measure(code: str) -> Measure:
    return MEASURES[OF_AN_ARM[code]]


def arm_effects(table: Table, code: str, columns: dict[str, str]) -> Effects:
    """`table` has each arm's study as its label, and `columns` the column of each role."""
    measure, summary = arm_measure(code), Summary(table, columns)
    measure.kind.read(summary)
    values = dict(summary.values)
    is_complete, studies = ~np.isnan(sum(values.values())), np.array(table.labels)

    def total(terms: Column) -> Column:
        """Over the complete arms of each arm's study."""
        return pd.Series(terms * is_complete).groupby(studies).transform("sum").to_numpy(float)

    if measure.corrects_zeros:
        has_zero = total((values["events"] == 0) | (values["events"] == values.get("n", -1))) > 0
        added = {"events": 0.5, "n": 1.0}
        values = {role: own + added.get(role, 0) * has_zero for role, own in values.items()}
        if named := listed(dict.fromkeys(compress(table.labels, has_zero))):
            text = f"Because of a zero cell, 0.5 was added to {measure.kind.cells} of every arm of"
            table.note(f"{text} {named}.", Topic.CORRECTION)
    else:
        is_zero = values["sd"] == 0
        problem = "is zero, as in another arm of the study: there is no variance."
        summary.forbid(is_zero & (total(is_zero) > 1), "sd", problem)
        text = "The SD is 0 for {}, and was used as it is. Empty the cell if it is not known."
        summary.remark(Topic.READING, text, is_zero)
    if code == "ROM":
        summary.forbid(values["mean"] == 0, "mean", "is zero, so it has no logarithm. Use MD.")
        is_odd = (values["mean"] < 0) & (total(values["mean"] > 0) > 0)
        summary.forbid(is_odd, "mean", "differs in sign from another arm's mean. Use MD or SMD.")
    y, v = measure.formula(*values.values())
    if code == "SMD":  # in units of the SD that is pooled over all the study's arms
        df = total(values["n"] - 1)
        summary.forbid((df <= 1) & (total(is_complete) > 1), "n", "is too few to standardize by.")
        pooled = np.sqrt(total((values["n"] - 1) * values["sd"] ** 2) / df)
        y, v = unbiased(y / pooled, np.maximum(df, 2) + 1)[0], 1 / values["n"]
    return Effects(y, v, MEASURES[code].scale, summary.inputs, summary.remarks, summary.values)

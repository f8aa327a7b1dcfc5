"""A fit's moderators as the user's table has them, before any transform or coding."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.record import Analysis
from jaxmeta.data.categories import numbers_or_truths
from jaxmeta.data.design.matrix import Encoder
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError


def moderators_of(fit: Analysis) -> dict[str, pd.Series]:
    """Numbers or categories, by name. For a fit from arrays, the columns of X that vary."""
    studies = fit.studies
    if not isinstance(studies.encode, Encoder):
        columns = zip(fit.terms, studies.X.T, strict=True)
        return {term: pd.Series(column) for term, column in columns if np.ptp(column)}
    found = {}
    for key, variable in studies.encode.formula.variables.items():
        cells = studies.column(variable.column)
        if key in studies.encode.levels:
            levels = [as_text(level) for level in studies.encode.levels[key]]
            found[variable.column] = pd.Series(pd.Categorical(list(map(as_text, cells)), levels))
        elif variable.column not in found:  # a column used both ways can take only its levels
            table = Table.from_frame(pd.DataFrame({"moderator": cells}))
            found[variable.column] = pd.Series(numbers_or_truths(table, "moderator"))
    return found


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def factors_of(fit: Analysis) -> list[str]:
    return [name for name, values in moderators_of(fit).items() if is_categorical(values)]


def typical(values: pd.Series) -> Any:
    """The commonest level or the lower median: a study has it, so any transform can take it."""
    if is_categorical(values):
        return values.mode().iloc[0]
    return float(values.quantile(0.5, interpolation="lower"))


def design_rows(fit: Analysis, values: Mapping[str, Any]) -> np.ndarray:
    """The rows of X, from one value for each moderator or equally many."""
    studies = fit.studies
    if studies.encode is not None and values:
        return studies.encode(values)
    rows = np.tile(studies.X[0], (max(map(np.size, values.values()), default=1), 1))
    for term, value in values.items():
        numbers = as_numbers(term, value)
        if not np.isfinite(numbers).all():
            raise InputError(f"{term} cannot be held at {value!r}. Give a finite number.")
        rows[:, fit.terms.index(term)] = numbers
    return rows

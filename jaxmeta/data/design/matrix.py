"""Building the design matrix, and its rows for new moderator values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.data.categories import numbers_or_truths
from jaxmeta.data.design.formula import Formula
from jaxmeta.data.limits import check_model_size
from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.numerals import rough_number
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Float64


@dataclass(frozen=True)
class Encoder:
    """Gives the rows of X for new moderator values. A class, so that it can be pickled."""

    formula: Formula
    levels: dict[str, pd.Index]  # of the categorical variables, by placeholder
    terms: tuple[str, ...]
    state: Any  # formulaic's, or None if X is an intercept and the columns as they are

    def __call__(self, new: pd.DataFrame | Mapping[str, Any]) -> Float64[np.ndarray, "n p"]:
        table = Table.from_frame(new if isinstance(new, pd.DataFrame) else _as_frame(new))
        values = pd.DataFrame(
            {key: self._values(table, key) for key in self.formula.variables},
            index=range(len(table)),
        )
        if self.state is None:
            return _with_intercept(values)
        from jaxmeta.data.design.expansion import check_finite, expand

        X = expand(self.formula, self.state, values)
        check_finite(X, self.terms, table.row)
        return X

    def _values(self, table: Table, key: str) -> Any:
        variable = self.formula.variables[key]
        column = table.first_of([variable.column, variable.name])
        if column is None:
            needed = dict.fromkeys(v.name for v in self.formula.variables.values())
            raise InputError(
                f"The new values lack {quoted(variable.name)}. Give {listed(needed, 20)}."
            )
        if key not in self.levels:
            values = pd.Series(numbers_or_truths(table, column))
            table.forbid(values.isna().to_numpy(), column, "is missing. Give a value.")
            return values
        levels = {as_text(level): level for level in self.levels[key]}
        folded = {text.casefold(): text for text in levels}
        chosen = []
        for position, cell in enumerate(table.cells[column]):
            text = as_text(cell)
            if text not in levels and len(folded) == len(levels):
                text = folded.get(text.casefold()) or as_text(rough_number(cell))
            if text not in levels:
                table.reject(position, column, f"is not one of the levels {listed(levels)}.")
            chosen.append(levels[text])
        return pd.Categorical(chosen, self.levels[key])


class Design(NamedTuple):
    """A design matrix, its columns' names, each term's columns, and what it was built from."""

    X: Float64[np.ndarray, "K p"]
    terms: tuple[str, ...]
    factors: dict[str, tuple[int, ...]]
    encode: Encoder
    values: pd.DataFrame  # each study's moderators, under the names that the formula gave them


def build_design(
    formula: Formula, values: pd.DataFrame, describe_row: Callable[[int], str]
) -> Design:
    """`values` has a complete numeric or categorical column for each placeholder."""
    levels = {key: values[key].cat.categories for key in values.select_dtypes("category")}
    # A pooled estimate or a sum of numeric columns need not wait for formulaic's import.
    if not levels and {part.strip() for part in formula.text.split("+")} <= {"1", *values}:
        check_model_size(len(values), values.shape[1] + 1)
        names = [variable.name for variable in formula.variables.values()]
        X, terms, state = _with_intercept(values), ("Intercept", *names), None
        factors: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names, start=1)}
    else:
        from jaxmeta.data.design.expansion import check_finite, fit_expansion

        X, terms, factors, state = fit_expansion(formula, values, describe_row)
        check_finite(X, terms, describe_row)
    if len(set(terms)) < len(terms):
        repeated = next(term for term in terms if terms.count(term) > 1)
        raise InputError(f"Two coefficients would be named {quoted(repeated)}. Rename the column.")
    named = {variable.name: values[key] for key, variable in formula.variables.items()}
    encode = Encoder(formula, levels, terms, state)
    return Design(X, terms, factors, encode, pd.DataFrame(named, index=values.index))


def _with_intercept(values: pd.DataFrame) -> Float64[np.ndarray, "n p"]:
    return np.column_stack([np.ones(len(values)), values.to_numpy(np.float64)])


def _as_frame(new: Mapping[str, Any]) -> pd.DataFrame:
    """Single values are repeated to the length of the others."""
    columns = {name: list(cell) if np.ndim(cell) else [cell] for name, cell in new.items()}
    lengths = {len(cells) for cells in columns.values()} - {1}
    if len(lengths) > 1:
        raise InputError(f"The new values of {listed(columns)} differ in length.")
    n = max(lengths, default=1)
    repeated = {name: cells * n if len(cells) == 1 else cells for name, cells in columns.items()}
    return pd.DataFrame(repeated, index=range(n))

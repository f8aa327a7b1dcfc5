"""What the data layer hands over: effects, variances and a design, ready to fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.data.categories import as_written
from jaxmeta.data.design.matrix import Design
from jaxmeta.data.notes import Note
from jaxmeta.data.scales import Scale
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Float64, Int


class LeftOut(NamedTuple):
    """A study that is not analysed, and why."""

    label: str
    reason: str


@dataclass(frozen=True, eq=False)
class Studies:
    """The complete cases of a meta-analysis.

    Attributes:
        y, v, X: effects, their sampling variances and the design matrix.
        labels: a name for each study.
        terms: a name for each column of X; the intercept is "Intercept".
        factors: each term of the formula, as the user would name it, and its columns of X.
        left_out: the studies dropped for a missing value.
        notes: sentences to show with the results.
        scale: what y measures, and how to transform it back.
        table: the kept rows, with all their columns.
        encode: gives the rows of X for new moderator values.
        unreadable: for each column of `table` that is numeric but for a few cells, the message
            that names the first of them.
        codes: for each numeric column of `table` with codes such as 1.1 and 1.10, its text.
        aliases: further names for the columns of `table`.
        groups: for each grouping column, by the name asked for, its text as written. The
            categories are sorted, numbers by size, unless the column declared an order.
        positions: each study's place, from 0, among the `rows_read` rows below the header, before
            any was set aside. Both are None for studies that did not come from a table.
        summaries: the counts or means that the effects were computed from, with a column for each
            role and no correction for zero cells.
        sizes: each study's total sample size, if all are known.
        designs: any further designs that were asked for, by keyword.
    """

    y: Float64[np.ndarray, " K"]
    v: Float64[np.ndarray, " K"]
    X: Float64[np.ndarray, "K p"]
    labels: tuple[str, ...]
    terms: tuple[str, ...]
    factors: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    left_out: tuple[LeftOut, ...] = ()
    notes: tuple[Note, ...] = ()
    scale: Scale = field(default_factory=Scale)
    table: pd.DataFrame | None = None
    encode: Callable[[pd.DataFrame | Mapping[str, Any]], Float64[np.ndarray, "n p"]] | None = None
    unreadable: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[str, pd.Categorical] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    groups: Mapping[str, pd.Categorical] = field(default_factory=dict)
    positions: Int[np.ndarray, " K"] | None = None
    rows_read: int | None = None
    summaries: pd.DataFrame | None = None
    sizes: Float64[np.ndarray, " K"] | None = None
    designs: Mapping[str, Design] = field(default_factory=dict)

    def column(self, name: str) -> pd.Series:
        """A column of `table`, whatever the case and spacing of `name`. Dates sort by time."""
        column, values = self._find(name)
        if column in self.unreadable:
            raise InputError(self.unreadable[column])
        return values

    def categories(self, name: str) -> pd.Categorical:
        """A column as levels of text, sorted as those of `groups` are. Any cell can be a level."""
        column, values = self._find(name)
        if column in self.codes:
            return self.codes[column]
        return as_written(Table(values.to_frame(column)), column)

    def _find(self, name: str) -> tuple[str, pd.Series]:
        if self.table is None:
            raise InputError(f"There is no column {name!r}: these studies came from arrays.")
        column = Table(self.table, aliases=dict(self.aliases)).find(name)
        return column, self.table[column]

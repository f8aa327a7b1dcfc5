"""One random term of a model, with its names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmeta.analysis.dependence.partitions import Codes, groups_of, linked
from jaxmeta.analysis.dependence.structures import STRUCTURES
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.names import match_name
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError
from jaxmeta.models.covariance.patterns import Pattern
from jaxmeta.models.covariance.terms import Term
from jaxmeta.runtime.host import run_on_host

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class RandomTerm:
    name: str  # of the grouping
    groups: Codes
    relation: Float[np.ndarray, "m m"] | None = None  # the groups' known correlations
    inner: pd.Categorical | None = None  # each row's outcome or arm
    inner_name: str = ""
    structure: str = "DIAG"  # a key of STRUCTURES
    phrase: str | None = None  # in place of "for each <name>"
    slopes: pd.DataFrame | None = None  # in place of `inner`: perhaps an intercept, and columns

    @property
    def levels(self) -> pd.Index:
        """What each group has a random effect for."""
        if self.slopes is not None:
            return self.slopes.columns
        return pd.Index([""]) if self.inner is None else self.inner.categories

    @property
    def pattern(self) -> Pattern:
        return (
            STRUCTURES[self.structure].pattern(self.levels) if len(self.levels) > 1 else Pattern()
        )

    @property
    def is_plain(self) -> bool:
        return self.inner is None and self.slopes is None

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def is_per_row(self) -> bool:
        return self.size == len(self.groups) and self.is_plain and self.relation is None

    @cached_property
    def links(self) -> Codes:
        """The sets of rows that the term makes dependent."""
        return self.groups if self.relation is None else linked(self.relation)[self.groups]

    @property
    def shares(self) -> Float[np.ndarray, " variances"]:
        """The share of the rows to which each variance belongs."""
        if self.inner is None or self.pattern.variances == 1:
            return np.ones(self.pattern.variances)
        return np.bincount(self.inner.codes) / len(self.groups)

    @property
    def variance_names(self) -> list[str]:
        if self.is_plain:
            return [self.name]
        levels = [self.inner_name] if self.structure in ("CS", "AR", "CAR") else self.levels
        return [f"{level} | {self.name}" for level in levels]

    @property
    def correlation_names(self) -> list[str]:
        if self.structure != "UN":
            return [f"cor({self.inner_name}) | {self.name}"] * len(self.pattern.pairs)
        levels = self.levels
        return [f"cor({levels[i]}, {levels[j]}) | {self.name}" for i, j in self.pattern.pairs]

    @property
    def description(self) -> str:
        text = self.phrase or f"for each {self.name}"
        remarks = [] if self.relation is None else ["a known correlation matrix"]
        if self.inner is not None:
            text = f"for each {self.inner_name} within each {self.name}"
        if self.slopes is not None:
            parts = ["intercept" if n == INTERCEPT else f"slope in {n}" for n in self.levels]
            text = f"for the {listed(parts, show=str)} of each {self.name}"
        if len(self.levels) > 1:
            remarks.insert(0, STRUCTURES[self.structure].words)
        return f"{text} (with {' and '.join(remarks)})" if remarks else text

    @property
    def variance_moderators(self) -> dict[str, Any]:
        """The columns on which the variance that it adds depends, with each row's value."""
        if self.slopes is not None:
            return {name: self.slopes[name].to_numpy() for name in self.slopes if name != INTERCEPT}
        return {self.inner_name: self.inner} if self.pattern.variances > 1 else {}

    def new_variances(
        self, psi: Float[np.ndarray, "*N n"], new: Any, count: int
    ) -> Float[np.ndarray, "*N count"]:
        """What it adds to the variance of `count` new effects, whose values `new` has by name."""
        given = {name: _values_in(new, name, count) for name in self.variance_moderators}
        if self.slopes is not None:
            columns = [as_numbers(f"{name} in new", given.get(name, 1)) for name in self.slopes]
            z = np.column_stack([np.broadcast_to(column, count) for column in columns])
            units = [run_on_host(self.pattern.matrix, unit) for unit in np.eye(psi.shape[-1])]
            return psi @ np.einsum("ki,dij,kj->dk", z, np.array(units), z)
        if not given:
            return psi[..., :1]
        labels = pd.Index(map(as_text, given[self.inner_name]))
        if len(unknown := labels.difference(self.levels)):
            raise InputError(
                f"new has {listed(unknown)} in {quoted(self.inner_name)}, whose levels are "
                f"{listed(self.levels)}."
            )
        return psi[..., self.levels.get_indexer(labels)]

    def numerical(self) -> Term:
        groups = None if self.is_per_row else groups_of(self.groups)
        levels = None if self.inner is None else self.inner.codes.astype(np.int32)
        slopes = None if self.slopes is None else self.slopes.to_numpy(float)
        return Term(groups, self.pattern, levels, self.relation, slopes)  # type: ignore[arg-type]

    def subset(self, rows: Bool[np.ndarray, " K"] | Int[np.ndarray, " n"]) -> "RandomTerm":
        kept, groups = np.unique(self.groups[rows], return_inverse=True)
        relation = None if self.relation is None else self.relation[np.ix_(kept, kept)]
        inner = None if self.inner is None else self.inner[rows]
        if inner is not None and self.structure != "AR":  # whose lags count every level
            inner = inner.remove_unused_categories()
        slopes = None if self.slopes is None else self.slopes.iloc[rows]
        return replace(self, groups=groups, relation=relation, inner=inner, slopes=slopes)


def _values_in(new: Any, name: str, count: int) -> np.ndarray:
    named = isinstance(new, pd.DataFrame | pd.Series | Mapping)
    columns = {str(key): key for key in new.keys()} if named else {}  # noqa: SIM118
    if (column := match_name(name, list(columns))) is None:
        raise InputError(
            f"The variance of a true effect depends on {quoted(name)}, so a prediction needs it: "
            f"give new by name, with a value for {quoted(name)}."
        )
    values = np.atleast_1d(np.asarray(new[columns[column]], object))
    if len(values) not in (1, count):
        raise InputError(f"new has {len(values)} values for {count} predictions in {quoted(name)}.")
    return values

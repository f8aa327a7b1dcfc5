"""One random term of a model, with its names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmeta.analysis.dependence.partitions import Codes, groups_of, linked
from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.names import match_name
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError
from jaxmeta.models.covariance.patterns import PATTERNS, Pattern
from jaxmeta.models.covariance.terms import Term

PATTERN_WORDS = {
    "UN": "an unstructured covariance",
    "CS": "one variance and one correlation",
    "DIAG": "separate variances and no correlation",
}


@dataclass(frozen=True, eq=False)
class RandomTerm:
    name: str  # of the grouping
    groups: Codes
    relation: Float[np.ndarray, "m m"] | None = None  # the groups' known correlations
    inner: pd.Categorical | None = None  # each row's outcome or arm
    inner_name: str = ""
    structure: str = "DIAG"  # a key of PATTERNS
    phrase: str | None = None  # in place of "for each <name>"

    @property
    def pattern(self) -> Pattern:
        levels = 1 if self.inner is None else len(self.inner.categories)
        return PATTERNS[self.structure](levels) if levels > 1 else Pattern()

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def is_per_row(self) -> bool:
        return self.size == len(self.groups) and self.inner is None and self.relation is None

    @cached_property
    def links(self) -> Codes:
        """The sets of rows that the term makes dependent."""
        return self.groups if self.relation is None else linked(self.relation)[self.groups]

    @property
    def shares(self) -> Float[np.ndarray, " variances"]:
        """The share of the rows to which each variance belongs."""
        if self.inner is None or self.pattern.variances == 1:
            return np.ones(1)
        return np.bincount(self.inner.codes) / len(self.groups)

    @property
    def variance_names(self) -> list[str]:
        if self.inner is None:
            return [self.name]
        levels = [self.inner_name] if self.structure == "CS" else self.inner.categories
        return [f"{level} | {self.name}" for level in levels]

    @property
    def correlation_names(self) -> list[str]:
        if self.inner is None or self.structure == "CS":
            return [f"cor({self.inner_name}) | {self.name}"] * len(self.pattern.pairs)
        levels = self.inner.categories
        return [f"cor({levels[i]}, {levels[j]}) | {self.name}" for i, j in self.pattern.pairs]

    @property
    def description(self) -> str:
        text = self.phrase or f"for each {self.name}"
        remarks = [] if self.relation is None else ["a known correlation matrix"]
        if self.inner is not None:
            text = f"for each {self.inner_name} within each {self.name}"
            remarks.insert(0, PATTERN_WORDS[self.structure])
        return f"{text} (with {' and '.join(remarks)})" if remarks else text

    def levels_in(self, new: Any, count: int) -> Int[np.ndarray, " n"]:
        """The inner level of each of `count` new effects, whose values `new` has by name."""
        assert self.inner is not None
        name, levels = self.inner_name, self.inner.categories
        named = isinstance(new, pd.DataFrame | pd.Series | Mapping)
        columns = {str(key): key for key in new.keys()} if named else {}  # noqa: SIM118
        if (column := match_name(name, list(columns))) is None:
            raise InputError(
                f"Each {quoted(name)} has its own variance, so a prediction needs it: give new by "
                f"name, with one of {listed(levels)} for {quoted(name)}."
            )
        given = pd.Index(map(as_text, np.atleast_1d(np.asarray(new[columns[column]], object))))
        if len(unknown := given.difference(levels)) or len(given) not in (1, count):
            wrong = listed(unknown) or f"{len(given)} values for {count} predictions"
            raise InputError(
                f"new has {wrong} in {quoted(name)}, whose levels are {listed(levels)}."
            )
        return levels.get_indexer(given)

    def numerical(self) -> Term:
        groups = None if self.is_per_row else groups_of(self.groups)
        levels = None if self.inner is None else self.inner.codes.astype(np.int32)
        return Term(groups, self.pattern, levels, self.relation)  # type: ignore[arg-type]

    def subset(self, rows: Bool[np.ndarray, " K"] | Int[np.ndarray, " n"]) -> "RandomTerm":
        kept, groups = np.unique(self.groups[rows], return_inverse=True)
        relation = None if self.relation is None else self.relation[np.ix_(kept, kept)]
        inner = None if self.inner is None else self.inner[rows].remove_unused_categories()
        return replace(self, groups=groups, relation=relation, inner=inner)

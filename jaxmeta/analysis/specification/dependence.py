"""The keywords `cluster`, `random` and their kin: random terms, and what sampling errors share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmeta.analysis.dependence.identification import check_identified
from jaxmeta.analysis.dependence.partitions import joining, lies_within
from jaxmeta.analysis.dependence.planning import plan, sampling_links
from jaxmeta.analysis.dependence.random_term import RandomTerm
from jaxmeta.analysis.specification.base import Places, Specification, check_simulable
from jaxmeta.data.messages import counted, listed, quoted
from jaxmeta.data.table import number_repeats
from jaxmeta.errors import InputError
from jaxmeta.inference.statistics import Statistic
from jaxmeta.models.covariance.structure import Components, places_of
from jaxmeta.models.multilevel import Multilevel

# With fewer groups than this, their variance is barely known.
FEW_GROUPS = 5


@dataclass(frozen=True, eq=False)
class Dependence(Specification):
    """How the fitted effects depend on each other.

    Attributes:
        terms: the random terms.
        clusters: each effect's study: its label in the outermost grouping.
        cluster_name: that grouping's name.
        rho: the correlation of sampling errors within a cluster, if one was assumed.
        sampling: the known correlation matrix of the sampling errors, as a sparse array.
    """

    model_type = Multilevel
    nouns = ("effect", "effects")

    terms: tuple[RandomTerm, ...]
    clusters: pd.Categorical
    cluster_name: str
    rho: float | None = None
    sampling: Any = None

    def build(self, y: Any, v: Any, X: Any) -> Multilevel:
        return Multilevel(y, v, X, self.structure.clusters, self.structure)

    @property
    def effects(self) -> int:
        return len(self.clusters)

    @property
    def studies(self) -> int:
        return len(self.clusters.categories)

    @property
    def names(self) -> list[str]:
        """Of the components: every variance, then every correlation."""
        variances = [name for term in self.terms for name in term.variance_names]
        correlations = [name for term in self.terms for name in term.correlation_names]
        return number_repeats(variances + correlations)

    @property
    def linear_names(self) -> list[str]:
        """With covariances in place of the correlations."""
        names, count = self.names, self.structure.variances
        return names[:count] + ["cov" + name.removeprefix("cor") for name in names[count:]]

    @property
    def places(self) -> list[Int[np.ndarray, " n"]]:
        """Where each term's components stand among `names`."""
        return list(places_of([term.pattern for term in self.terms]))

    @property
    def variance_places(self) -> list[Int[np.ndarray, " n"]]:
        return [own[: len(term.shares)] for term, own in zip(self.terms, self.places, strict=True)]

    @property
    def kind(self) -> str:
        """Such as "three-level", to stand before "meta-analysis"."""
        if any(term.inner is not None for term in self.terms):
            return "multivariate"
        if len(self.terms) == 1 and self.terms[0].is_per_row:
            return "random-effects"
        is_plain = self._is_nested and all(term.relation is None for term in self.terms)
        return "three-level" if is_plain and len(self.terms) == 2 else "multilevel"

    @property
    def description(self) -> str:
        """What follows "The model has": the random terms, and what sampling errors share."""
        crossed = "" if self._is_nested else "crossed "
        text = f"{crossed}random effects {listed(self.terms, 99, lambda term: term.description)}"
        if self.rho is not None:
            shared = f"a correlation of {self.rho:g} within each {self.cluster_name}"
            return f"{text}, and sampling errors with {shared}"
        if self.sampling is not None:
            return f"{text}, and sampling errors with a known covariance"
        return text

    def counts(self, k: int) -> str:
        """Such as "100 effects from 17 studies"."""
        return f"{counted(self.effects, 'effect')} from {counted(self.studies, 'study', 'studies')}"

    @cached_property
    def structure(self) -> Components:
        return plan(self.terms, self.clusters.codes, self.rho, self.sampling)

    @cached_property
    def has_independent_clusters(self) -> bool:
        """Whether nothing in the model joins two clusters."""
        links = sampling_links(self.clusters.codes, self.rho, self.sampling)
        joined = joining([*links, *(term.links for term in self.terms)], self.effects)
        return lies_within(joined, self.clusters.codes)

    @property
    def has_r_squared(self) -> bool:
        """Several outcomes have no common mean to compare with."""
        return self.kind != "multivariate"

    @property
    def compared_methods(self) -> tuple[str, ...]:
        return super().compared_methods + ("robust",) * self.has_independent_clusters

    def component_title(self, name: str) -> str:
        is_variance = self.names.index(name) < self.structure.variances
        return f"{'variance' if is_variance else 'correlation'}: {name}"

    def check_statistic(self, name: str, statistic: Statistic) -> None:
        if statistic.needs_clusters and not self.has_independent_clusters:
            raise InputError(
                f"statistic={name!r} needs independent clusters, and this model joins effects with "
                f"different values of {quoted(self.cluster_name)}. Use 'plr' or 'calibrated'."
            )
        if statistic.simulates:
            check_simulable(self.structure.largest_block, f"statistic={name!r}")

    def check_identified(self, X: Float[np.ndarray, "K p"]) -> None:
        check_identified(
            self.terms, self.names, X, self.cluster_name if self.studies == self.effects else None
        )

    def check_subset(self, rows: Places, X: Float[np.ndarray, "n p"]) -> None:
        kept = self.subset(rows)
        if lost := [name for name in self.names if name not in kept.names]:
            raise InputError(f"No effect is left to estimate {listed(lost)}.")
        kept.check_identified(X)

    def component_columns(
        self, values: np.ndarray, typical_variance: np.ndarray
    ) -> dict[str, np.ndarray]:
        """A variance's I² is its share of the whole variance of a typical effect that has it."""
        terms = list(zip(self.terms, self.variance_places, strict=True))
        parts = [values[..., own] @ term.shares for term, own in terms]
        i2 = np.full(values.shape, np.nan)
        for part, (_, own) in zip(parts, terms, strict=True):
            others = sum(parts) - part + typical_variance
            i2[..., own] = 100 * values[..., own] / (values[..., own] + others[..., None])
        return {"i2": i2}

    def notes(self, components: pd.Series, spread: Any) -> list[str]:
        count, notes = self.structure.variances, []
        variances, correlations = components.iloc[:count], components.iloc[count:]
        if (variances == 0).any():
            notes.append(
                f"The variance is estimated as 0 for {listed(variances.index[variances == 0])}. "
                "That does not show that it is 0: see its upper limit."
            )
        if correlations.isna().any():
            names = listed(correlations.index[correlations.isna()])
            notes.append(f"With a variance of 0 there is no correlation, so {names} has no value.")
        floors = self.structure.floors[count:]
        notes += [
            f"The correlation {name!r} is estimated at its limit of {value:+.3g}. That is common "
            "when studies are few or differ little, and does not show a perfect correlation."
            for name, value in correlations[(correlations == 1) | (correlations == floors)].items()
        ]
        return notes + [
            f"There are only {counted(term.size, 'cluster')} of {term.name!r}, which say little "
            "about the variance between them."
            for term in self.terms
            if term.size < FEW_GROUPS and not term.is_per_row
        ]

    @property
    def variance_moderators(self) -> dict[str, Any]:
        return {
            t.inner_name: t.inner for t in self.terms if t.inner is not None and len(t.shares) > 1
        }

    def new_variances(self, psi: np.ndarray, new: Any, count: int) -> np.ndarray:
        """With every random effect drawn anew."""
        total = np.zeros((*psi.shape[:-1], count))
        for term, places in zip(self.terms, self.variance_places, strict=True):
            total += psi[..., places[term.levels_in(new, count)] if len(places) > 1 else places]
        return total

    def random_terms(self, psi: np.ndarray) -> list[tuple[Any, Any]]:
        pairs = zip(self.terms, self.places, strict=True)
        return [(term, term.pattern.matrix(psi[places])) for term, places in pairs]

    def study_level_columns(self, X: Float[np.ndarray, "K p"]) -> int:
        complete = ~np.isnan(X).any(axis=1)
        frame = pd.DataFrame(X[complete] / np.abs(X[complete]).max(axis=0))
        within = frame - frame.groupby(self.clusters.codes[complete]).transform("mean")
        return X.shape[1] - int(np.linalg.matrix_rank(within, 1e-9))

    @property
    def row_names(self) -> list[str] | None:
        return next((list(term.inner) for term in self.terms if term.inner is not None), None)

    def subset(self, rows: Places) -> Self:
        return replace(
            self,
            terms=tuple(term.subset(rows) for term in self.terms),
            clusters=self.clusters[rows].remove_unused_categories(),
            sampling=None if self.sampling is None else self.sampling[rows][:, rows],
        )

    @property
    def _is_nested(self) -> bool:
        groups = sorted((term.groups for term in self.terms), key=np.max, reverse=True)
        return all(map(lies_within, groups, groups[1:]))

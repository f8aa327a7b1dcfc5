"""The keywords `cluster`, `random` and their kin: random terms, and what sampling errors share."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmeta.analysis.dependence.identification import check_identified
from jaxmeta.analysis.dependence.partitions import Codes, groups_of, joining, lies_within
from jaxmeta.analysis.dependence.planning import plan, sampling_links
from jaxmeta.analysis.dependence.random_term import RandomTerm
from jaxmeta.analysis.dependence.shared_errors import SharedErrors
from jaxmeta.analysis.specification.base import Places, Specification, check_simulable
from jaxmeta.data.messages import counted, listed, quoted
from jaxmeta.data.numerals import is_number
from jaxmeta.data.table import number_repeats
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError
from jaxmeta.inference.statistics import Statistic
from jaxmeta.models.covariance.structure import Components, places_of
from jaxmeta.models.multilevel import Multilevel

# With fewer groups than this, their variance is barely known.
FEW_GROUPS = 5
MAX_COMPONENTS = 40
_STUDIES = re.compile("stud(y|ie|lab)|trial|paper|article|publication|author", re.IGNORECASE)


def names_studies(name: str) -> bool:
    """Whether a grouping of this name holds studies, as a species or a district does not."""
    return bool(_STUDIES.search(name))


@dataclass(frozen=True, eq=False)
class Dependence(Specification):
    """How the fitted effects depend on each other.

    Attributes:
        terms: the random terms.
        clusters: each effect's study: its label in the outermost grouping.
        cluster_name: that grouping's name.
        rho: the correlation of sampling errors within a cluster, if one was assumed.
        sampling: the known correlation matrix of the sampling errors, as a sparse array.
        errors: how that was built, if it was not given.
    """

    model_type = Multilevel
    nouns = ("effect", "effects")

    terms: tuple[RandomTerm, ...]
    clusters: pd.Categorical
    cluster_name: str
    rho: float | None = None
    sampling: Any = None
    errors: SharedErrors | None = None
    robust_clusters: pd.Series | None = None

    def build(self, y: Any, v: Any, X: Any) -> Multilevel:
        return Multilevel(y, v, X, groups_of(self._tested_clusters), self.structure)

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
        """With covariances in place of the correlations, where ψ holds those."""
        names = self.names
        for term, own in zip(self.terms, self.places, strict=True):
            for place in own[term.pattern.variances :] if term.pattern.is_linear else ():
                names[place] = "cov" + names[place].removeprefix("cor")
        return names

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
        if self._has_slopes:
            return "random-slope"
        if len(self.terms) == 1 and self.terms[0].is_per_row:
            return "random-effects"
        is_plain = self._is_nested and all(term.relation is None for term in self.terms)
        return "three-level" if is_plain and len(self.terms) == 2 else "multilevel"

    @property
    def description(self) -> str:
        """What follows "The model has": the random terms, and what sampling errors share."""
        crossed = "" if self._is_nested else "crossed "
        text = f"{crossed}random effects {listed(self.terms, 99, lambda term: term.description)}"
        return ", and ".join(filter(None, [text, self.sampling_description]))

    @property
    def sampling_description(self) -> str | None:
        errors = self.errors if self.rho is None else SharedErrors(self.cluster_name, rho=self.rho)
        if errors is not None:
            return f"sampling errors with {errors.description}"
        return None if self.sampling is None else "sampling errors with a known covariance"

    @property
    def cluster_nouns(self) -> tuple[str, str]:
        name = self.cluster_name
        if names_studies(name) or name in ("block", "effect"):
            return "study", "studies"
        return f"{name} group", f"{name} groups"

    def counts(self, k: int) -> str:
        """Such as "100 effects from 17 studies"."""
        return (
            f"{counted(self.effects, 'effect')} from {counted(self.studies, *self.cluster_nouns)}"
        )

    @cached_property
    def structure(self) -> Components:
        return plan(self.terms, self.clusters.codes, self.rho, self.sampling)

    @cached_property
    def has_independent_clusters(self) -> bool:
        """Whether nothing in the model joins two clusters."""
        links = sampling_links(self.clusters.codes, self.rho, self.sampling)
        joined = joining([*links, *(term.links for term in self.terms)], self.effects)
        return lies_within(joined, self._tested_clusters)

    @property
    def has_r_squared(self) -> bool:
        """Several outcomes have no common mean to compare with."""
        return all(term.is_plain for term in self.terms)

    @property
    def compared_methods(self) -> tuple[str, ...]:
        return super().compared_methods + ("robust",) * self.has_independent_clusters

    def component_title(self, name: str) -> str:
        is_variance = self.names.index(name) < self.structure.variances
        return f"{'variance' if is_variance else 'correlation'}: {name}"

    def check_statistic(self, name: str, statistic: Statistic) -> None:
        if statistic.needs_clusters and not self.has_independent_clusters:
            grouping = (
                self.cluster_name if self.robust_clusters is None else self.robust_clusters.name
            )
            raise InputError(
                f"statistic={name!r} needs independent clusters, and this model joins effects with "
                f"different values of {quoted(grouping)}. Use 'plr' or 'calibrated'."
            )
        if statistic.simulates:
            check_simulable(self.structure.largest_block, f"statistic={name!r}")

    def check_identified(self, X: Float[np.ndarray, "K p"]) -> None:
        if len(self.names) > MAX_COMPONENTS:
            raise InputError(
                f"The model has {len(self.names)} components; the limit is {MAX_COMPONENTS}."
            )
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
        if self._has_slopes:  # whose variances are no shares of anything
            return {}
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
        if curved := dict.fromkeys(t.structure for t in self.terms if not t.pattern.is_linear):
            notes.append(
                f"A covariance of structure {listed(curved, show=str)} is not linear in its "
                "parameters. The MPL penalty is still REML's, but it is not known to remove "
                "their first-order bias."
            )
        notes += [
            f"The correlation over {term.inner_name!r} is for one unit of time, which is longer "
            "than the gaps, and may show as 0 although it is not. Use a shorter unit."
            for term, own in zip(self.terms, self.places, strict=True)
            if term.structure == "CAR" and np.diff(term.levels).min() < 1
            if components.iloc[own[-1]] < 1e-3
        ]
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
        return {name: own for t in self.terms for name, own in t.variance_moderators.items()}

    def new_variances(self, psi: np.ndarray, new: Any, count: int) -> np.ndarray:
        """With every random effect drawn anew."""
        total = np.zeros((*psi.shape[:-1], count))
        for term, places in zip(self.terms, self.places, strict=True):
            total += term.new_variances(psi[..., places], new, count)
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
        for term in self.terms:
            if term.inner is not None:
                labels = list(map(as_text, term.inner))
                are_numbers = all(map(is_number, set(labels)))
                return [f"{term.inner_name} {x}" for x in labels] if are_numbers else labels
        return None

    def by_subgroup(self, name: str, levels: pd.Categorical) -> Self:
        """A group that has effects in several levels gets a correlation between them."""
        if not all(term.is_plain for term in self.terms):
            raise InputError(
                "A separate τ² for each subgroup needs a model without inner levels or slopes. "
                "Use the common one."
            )
        joined = "UN" if len(levels.categories) == 2 else "HCS"
        terms = [
            replace(
                term,
                inner=levels,
                inner_name=name,
                structure="DIAG" if lies_within(term.links, levels.codes) else joined,
            )
            for term in self.terms
        ]
        return replace(self, terms=tuple(terms))

    def subset(self, rows: Places) -> Self:
        return replace(
            self,
            terms=tuple(term.subset(rows) for term in self.terms),
            clusters=self.clusters[rows].remove_unused_categories(),
            sampling=None if self.sampling is None else self.sampling[rows][:, rows],
            robust_clusters=None
            if self.robust_clusters is None
            else self.robust_clusters.iloc[rows],
        )

    @property
    def _tested_clusters(self) -> Codes:
        given = self.robust_clusters
        return self.clusters.codes if given is None else pd.factorize(given)[0]

    @property
    def _has_slopes(self) -> bool:
        return any(term.slopes is not None for term in self.terms)

    @property
    def _is_nested(self) -> bool:
        groups = sorted((term.groups for term in self.terms), key=np.max, reverse=True)
        return all(map(lies_within, groups, groups[1:]))

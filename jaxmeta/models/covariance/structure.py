"""Several variance components: which terms enter Σ, and in which kind of covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.covariance.blocks import Layout, blocks
from jaxmeta.models.covariance.crossed import Levels, crossed
from jaxmeta.models.covariance.kinds import Covariance, diagonal
from jaxmeta.models.covariance.nested import nested
from jaxmeta.models.covariance.patterns import Loadings, Pattern
from jaxmeta.models.covariance.terms import Term
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.segments import Groups, lengthened

Psi = Float[Array, " d"]
# Stands among the outer terms for the errors that a cluster shares.
RHO = -1


@register_dataclass
@dataclass(frozen=True)
class Components:
    """Σ(ψ) = V + Σⱼ ψⱼGⱼ, where ψ holds every term's variances, and then their covariances.

    Σ starts diagonal, or as the dense blocks of `layout`. The `outer` terms, each of whose groups
    contains those before it, are then added as rank-one updates, and last those of `levels`.
    """

    terms: tuple[Term, ...]
    outer: tuple[int, ...] = field(metadata={"static": True})
    clusters: Groups
    layout: Layout | None = None
    rho: Scalar | None = None  # of the sampling errors in a cluster, if `outer` has RHO
    # For a three-level model with studies of similar size: each one's rows, then −1.
    slots: Int[Array, "n G"] | None = None
    levels: Levels | None = None

    @property
    def is_three_level(self) -> bool:
        is_nested = self.layout is None and self.levels is None and self.outer == (0,)
        return is_nested and self.terms[0].is_plain and self.count == len(self.terms) == 2

    @property
    def inner(self) -> list[int]:
        """The terms that are on the diagonal, or in the blocks."""
        later = (*self.outer, *(dict(self.levels.starts) if self.levels else ()))
        return [j for j in range(len(self.terms)) if j not in later]

    @property
    def count(self) -> int:
        return sum(term.pattern.count for term in self.terms)

    @property
    def variances(self) -> int:
        return sum(term.pattern.variances for term in self.terms)

    @property
    def has_correlations(self) -> bool:
        return any(term.pattern.pairs for term in self.terms)

    @property
    def floors(self) -> Float[np.ndarray, " d"]:
        """The least value of each variance, and then of each correlation."""
        least = [t.pattern.least_correlation for t in self.terms for _ in t.pattern.pairs]
        return np.append(np.zeros(self.variances), least)

    @property
    def largest_block(self) -> int:
        sizes = [bucket.rows.shape[1] for bucket in self.layout.buckets] if self.layout else []
        return max([*sizes, self.levels.size if self.levels else 1])

    @property
    def patterns(self) -> tuple[Pattern, ...]:
        return tuple(term.pattern for term in self.terms)

    def places(self) -> Iterator[tuple[Term, Int[np.ndarray, " n"]]]:
        """Each term, and where its components stand in ψ."""
        return zip(self.terms, places_of(self.patterns), strict=True)

    def joined(self, parts: Sequence[Array]) -> Psi:
        return in_order(self.patterns, parts)

    def at(
        self,
        v: Float[Array, " K"],
        psi: Psi,
        shift: Scalar | float = 0.0,
        loadings: Sequence[Loadings] | None = None,
    ) -> Covariance:
        """Σ + shift·I. Each term's `loadings` are computed from ψ, unless they are given."""
        covariance = self.uncrossed(v, psi, shift, loadings)
        if self.levels is None:
            return covariance
        return crossed(
            covariance, self.levels, self.levels.covariance(self.terms, self.matrices(psi))
        )

    def matrices(self, psi: Psi) -> list[Float[Array, "q q"]]:
        return [term.pattern.matrix(psi[places]) for term, places in self.places()]

    def uncrossed(
        self,
        v: Float[Array, " K"],
        psi: Psi,
        shift: Scalar | float = 0.0,
        loadings: Sequence[Loadings] | None = None,
    ) -> Covariance:
        """The same without the terms of `levels`."""
        covariance, k, places = self._inner(v, psi, shift), len(v), places_of(self.patterns)
        for j in self.outer:
            if j == RHO:
                assert self.rho is not None
                errors = xp.sqrt(xp.where(v == xp.inf, 0.0, v))
                covariance = nested(covariance, self.clusters, self.rho, errors)
                continue
            term = self.terms[j]
            assert term.groups is not None
            factors = loadings[j] if loadings else term.pattern.split(psi[places[j]])
            for vector, weight in zip(*factors, strict=True):
                covariance = nested(covariance, term.groups, weight, term.loading(vector, k))
        return covariance

    def _inner(self, v: Float[Array, " K"], psi: Psi, shift: Scalar | float) -> Covariance:
        matrices = self.matrices(psi)
        inner = [matrices[j] for j in self.inner]
        unshared = v if self.rho is None else v * (1 - self.rho)
        if self.layout is not None:
            return blocks(self.layout, unshared, inner, shift)
        return diagonal(unshared, sum(matrix[0, 0] for matrix in inner), shift)

    def true_variances(self, psi: Psi, present: Bool[Array, " K"]) -> Float[Array, " terms"]:
        """What each term adds to the variance of a true effect, on average over these rows."""
        parts = [term.variances(psi[places], len(present)) for term, places in self.places()]
        return xp.sum(xp.stack(parts) * present, axis=1) / present.sum(dtype=psi.dtype)

    def off_singular(self, psi: Psi, v: Float[Array, " K"]) -> Psi:
        """ψ with its variances raised a little, if its factors would otherwise not be smooth."""
        if not (self.outer and self.has_correlations):
            return psi
        return psi + 1e-7 * (np.arange(self.count) < self.variances) * (psi + v.min())

    def reported(self, psi: Psi) -> Psi:
        """The variances, then the correlations: NaN where a variance is 0."""
        parts = []
        for term, places in self.places():
            own, count = psi[places], term.pattern.variances
            correlations = term.pattern.correlations(own)
            for end in (term.pattern.least_correlation, 1.0):
                correlations = xp.where(xp.abs(correlations - end) < 1e-12, end, correlations)
            parts.append(xp.concatenate([own[:count], correlations]))
        return self.joined(parts)

    def padded(self, k: int) -> "Components":
        layout = self.layout and self.layout._replace(places=lengthened(self.layout.places, k))
        # The columns of `levels` follow the number of groups, which must then stay.
        terms = tuple(term if self.levels else term.padded(k) for term in self.terms)
        return replace(
            self, terms=terms, clusters=self.clusters.padded(k), layout=layout, slots=None
        )


def loadings_of(term: Term, k: int) -> Float[Array, "k q"]:
    """Each row's loading on each of its group's random effects."""
    return xp.stack([term.loading(unit, k) for unit in xp.eye(term.pattern.q)], axis=1)


def places_of(patterns: Sequence[Pattern]) -> list[Int[np.ndarray, " n"]]:
    return _places(*patterns)


@lru_cache(256)
def _places(*patterns: Pattern) -> list[Int[np.ndarray, " n"]]:
    places, variance, covariance = [], 0, sum(pattern.variances for pattern in patterns)
    for pattern in patterns:
        ends = variance + pattern.variances, covariance + len(pattern.pairs)
        places.append(np.array([*range(variance, ends[0]), *range(covariance, ends[1])]))
        variance, covariance = ends
    return places


def in_order(patterns: Sequence[Pattern], parts: Sequence[Array]) -> Psi:
    """A vector for each term, as one in the order of ψ."""
    order, whole = np.concatenate(places_of(patterns)).tolist(), xp.concatenate(parts)
    return whole if order == sorted(order) else whole[np.argsort(order)]

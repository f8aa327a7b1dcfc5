"""The penalized log-likelihood of several variance components, with β profiled out."""

import math
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.covariance.coordinates import Coordinates
from jaxmeta.models.covariance.structure import Components, Psi, places_of
from jaxmeta.models.normal import log_density
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, for_each, xp
from jaxmeta.numerics.linalg import for_each_column, gram
from jaxmeta.solvers.box_newton import Local, Step, expanded, newton_step
from jaxmeta.solvers.components import three_level
from jaxmeta.solvers.components.expansion import Expansion, Rates, expand, is_averaged
from jaxmeta.solvers.components.three_level import Sums

# Slopes are taken this far inside the boundary, where a penalty such as −√ψ still has one.
NUDGE = 1e-30
# A climb that aims this close to a known maximum, as a share of each component, would end there.
NEAR = 0.2
# The damping for each unit of slope, and the most at which a step still shows where a climb aims.
DAMPING, SLIGHT = 0.5, 0.05


class Profile(NamedTuple):
    """One maximisation problem, as a function of the components' coordinates."""

    # The estimated columns of X, then the tested ones, then any of zeros, and last y. They are
    # orthogonal under some weights, so that their Gram matrix is well conditioned under others.
    columns: Float[Array, "K P+1"]
    free: Int[Array, ""] | int
    p: Int[Array, ""] | int
    v: Float[Array, " K"]
    X: Float[Array, "K p"] | None  # for a user's penalty that reads it
    structure: Components
    coordinates: Coordinates
    penalty: Penalty
    log_scale: Scalar  # log|XᵀWX| less the log-determinant for `columns`

    @property
    def confirms(self) -> bool:
        return False

    def components(self, x: Psi) -> Psi:
        return self.coordinates.at(x)[0]

    def value(self, x: Psi) -> Scalar:
        psi, loadings = self.coordinates.at(x)
        covariance = self.structure.at(self.v, psi, loadings=loadings)
        products = gram(covariance.decorrelate(self.columns), covariance.w)
        return self._from_sums(psi, Sums(covariance.logdet(), products))

    def values(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """At the points of a scan, which in two dimensions is a square grid."""
        if not self.structure.is_three_level:
            return for_each(self.value, points)
        side = math.isqrt(len(points))
        betweens, withins = jax.vmap(self.components)(points[:: side + 1]).T

        def along(within: Scalar) -> Float[Array, " side"]:
            at = three_level.along_between(self._studies, self.v, within, self.columns)
            return jax.vmap(lambda b: self._from_sums(xp.stack([b, within]), at(b)))(betweens)

        return for_each(along, withins).T.ravel()

    def around(self, x: Psi) -> Local:
        x, structure = xp.where(x == 0, NUDGE, x), self.structure
        expansion: Expansion | three_level.Expansion
        if structure.is_three_level:
            expansion = three_level.expand(self._studies, self.v, self.components(x), self.columns)
        elif structure.levels or (structure.layout and not structure.outer):
            point = x, *_with_rates(self.coordinates, x)
            expansion = expand(structure, self.v, point, self.columns, self.free, self.p)
        else:
            return _differentiate(self, None, x)
        # The expansion stands in for the large arrays, which then need not reach compiled code.
        v = None if self.X is None else self.v
        return _differentiate(self._replace(columns=None, v=v, structure=None), expansion, x)  # type: ignore[arg-type]

    def step(self, x: Psi, local: Local, radius: Scalar, steps: Int[Array, ""]) -> Step:
        lower, upper, slope = self.coordinates.lower, self.coordinates.upper, local.slope
        if not self.structure.has_correlations:
            if is_averaged(self.structure):  # which is positive definite, but for the logarithms
                local = local._replace(curvature=local.curvature + xp.diag(xp.maximum(slope, 0.0)))
            return newton_step(x, local, lower, upper, radius)
        # Beside a singular Ψ some coordinates barely move it, and Newton's steps wander. Damping
        # by the size of the slope holds those still, and fades at the maximum.
        damping = DAMPING * xp.abs(slope * xp.where(slope > 0, x < upper, x > lower)).max()
        curvature = local.curvature + damping * xp.eye(len(x), dtype=x.dtype)
        step = newton_step(x, local._replace(curvature=curvature), lower, upper, radius)
        return step._replace(concave=step.concave & (damping < SLIGHT))

    def peak(self, x: Psi) -> Psi:
        return self.components(self.coordinates.settled(x))

    def is_near(self, peak: Psi, peaks: Float[Array, "n d"], local: Local) -> Bool[Array, " n"]:
        return (xp.abs(peak - peaks) < NEAR * (xp.abs(peak) + self.coordinates.units)).all(axis=1)

    def is_astray(self, x: Psi) -> Bool[Array, ""]:
        return self.coordinates.is_astray(x)

    @property
    def _studies(self) -> Any:
        return self.structure.terms[0].groups

    def _from_sums(self, psi: Psi, found: Sums) -> Scalar:
        """The first `free` pivots of UᵀWU give the residual sum of squares, and all p |XᵀWX|."""

        def eliminate(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            gram, q, logdet = state
            row, pivot = gram[k], gram[k, k]
            explained = xp.where(k < self.free, row[-1] ** 2 / pivot, 0.0)
            return gram - row[:, None] * (row / pivot), q - explained, logdet + xp.log(pivot)

        start = found.gram, found.gram[-1, -1], self.log_scale
        _, q, logdet = for_each_column(self.p, eliminate, start)
        return log_density(found.logdet, q) + self.penalty(psi, self.v, self.X, mpl=-logdet / 2)


def _matrices(coordinates: Coordinates, psi: Psi) -> list[Float[Array, "q q"]]:
    patterns = coordinates.patterns
    return [each.matrix(psi[own]) for each, own in zip(patterns, places_of(patterns), strict=True)]


@compiled
def _with_rates(coordinates: Coordinates, x: Psi) -> tuple[Psi, Rates]:
    rates = jax.jacfwd(lambda x: _matrices(coordinates, coordinates.at(x)[0]))(x)
    pairs = zip(rates, places_of(coordinates.patterns), strict=True)
    return coordinates.at(x)[0], [xp.moveaxis(each[..., own], 2, 0) for each, own in pairs]


@compiled
def _differentiate(
    profile: Profile, expansion: Expansion | three_level.Expansion | None, x: Psi
) -> Local:
    def value(x: Psi) -> Scalar:
        if expansion is None:
            return profile.value(x)
        psi = profile.components(x)
        if not isinstance(expansion, Expansion):
            return profile._from_sums(psi, expansion.at(psi))
        loglik, mpl = expansion.at(x, _matrices(profile.coordinates, psi))
        return loglik + profile.penalty(psi, profile.v, profile.X, mpl=mpl - profile.log_scale / 2)

    return expanded(value, x, isinstance(expansion, Expansion) and not profile.penalty.is_own)

"""Counts from an exponential family whose natural parameter is ηᵢ ~ N(xᵢᵀβ, τ²). ψ is τ².

These are the models of Stijnen, Hamza and Özdemir (2010). The penalty is this project's own:
½ log|F(β, τ²)| − log|F(β₀, τ²)|, where F = Xᵀ diag{1/(1/Iᵢ(xᵢᵀβ) + τ²)} X, Iᵢ is the count's
variance, and β₀ is Firth's common-effect estimate. With constant Iᵢ it is the paper's penalty, and
at τ² = 0 it is Firth's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmeta.models import expectations, families
from jaxmeta.models.families import Binomial, Family, Hypergeometric, Poisson, expansion
from jaxmeta.models.model import (
    STATIC,
    Beta,
    MetaRegression,
    Ranges,
    Space,
    Theta,
    holding,
    inverse_within,
    joined,
)
from jaxmeta.models.penalties.built_in import NO_PENALTY
from jaxmeta.models.penalties.signature import Penalty, Signature
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics import log_concave
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import is_host, xp
from jaxmeta.numerics.least_squares import gram_logdet, orthogonalise

Vector = Float[Array, " K"]

# For each measure, the family from a study's `sizes`. Two groups' events are taken as given.
FAMILIES: dict[str, Callable[..., Family]] = {
    "OR": Hypergeometric,
    "IRR": lambda total, time1, time2: Binomial(total, xp.log(time1 / time2)),
    "PLO": Binomial,
    "IRLN": Poisson,
}
# Below this τ², in units of a study's own scale, its integral is a series in τ².
SMALL = 2e-4
# How far a step may move the linear predictor.
STRIDE = 2.0
# An expectation is a sum over this many counts, which skips some only if more are plausible.
OUTCOMES = 512


class Common(NamedTuple):
    """What no parameter affects."""

    beta: Beta  # β₀
    information: Vector  # Iᵢ there
    constant: Scalar  # of the log-likelihood


@register_dataclass
@dataclass(frozen=True, eq=False)
class CountModel(MetaRegression):
    """A study whose count could take only one value says nothing, and is absent."""

    columns: ClassVar[tuple[str, ...]] = ("y", "sizes", "X")
    title: ClassVar[str] = "a likelihood for counts"
    loglik_error: ClassVar[float] = 1e-3

    y: Vector
    sizes: Float[Array, "K m"]  # all 0 for a missing study
    X: Float[Array, "K p"]
    measure: str = field(metadata=STATIC)
    common: Common | None = None

    def loglik(self, beta: Beta, psi: Scalar) -> Scalar:
        each = _log_integrals(*self._filled(self.present), self.X @ beta, psi)
        return xp.where(self.present, each, 0.0).sum() + self._common().constant

    def penalize(self, penalty: Penalty, beta: Beta, psi: Scalar) -> Scalar:
        def logdet(information: Vector) -> Scalar:
            return gram_logdet(self.X, information / (1 + psi * information))

        common = self._common().information
        mpl = logdet(self._information(self.X @ beta)) / 2 - logdet(common)
        return penalty(psi, 1 / common, self.X, present=self.present, mpl=mpl, beta=beta)

    def signature(self) -> Signature:
        usage = "f(tau2, v, X), where an argument named mpl gets the built-in penalty's value"
        return super().signature()._replace(usage=usage)

    def draw(self, key: PRNGKeyArray, beta: Beta, psi: Scalar) -> Vector:
        for_eta, for_count = jax.random.split(key)
        normals = jax.random.normal(for_eta, self.y.shape, np.float32).astype(beta.dtype)
        shares = jax.random.uniform(for_count, self.y.shape, np.float32)
        family, _ = self._filled(self.present)
        drawn = families.quantile(family, self.X @ beta + xp.sqrt(psi) * normals, shares)
        return xp.where(self.present, drawn, self.y)

    def information_and_bias(
        self, beta: Beta, psi: Scalar, outcomes: int = OUTCOMES
    ) -> tuple[Float[Array, "n n"], Theta]:
        def log_density(theta: Theta, y: Scalar, sizes: Array, x: Beta) -> Scalar:
            family, (beta, psi) = self._family(sizes[None]), self.split(theta)
            return (
                _log_integrals(family, y[None], x[None] @ beta, psi) + family.constant(y[None])
            )[0]

        def rule(_: Any, theta: Theta, sizes: Array, x: Beta) -> tuple[Array, Array]:
            low, high = families.plausible(self._family(sizes), x @ beta, 6 * xp.sqrt(psi))
            # Every count near the two ends, where the mass can change quickly.
            skipped = xp.maximum(high - low + 1 - outcomes, 0.0)
            shares = jax.nn.sigmoid(xp.log(4 * skipped + 4) * xp.linspace(-1, 1, outcomes))
            counts = low + xp.arange(outcomes) + xp.round(skipped * shares)
            widths, counts = (
                xp.asarray(xp.gradient(counts)) * (counts <= high),
                xp.minimum(counts, high),
            )
            logs = jax.vmap(lambda y: log_density(theta, y, sizes, x))(counts)
            return counts, jax.nn.softmax(logs + xp.log(widths))

        sizes = xp.where(self.present[:, None], self.sizes, 1.0)
        found = expectations.derivatives(log_density, rule, joined(beta, psi), sizes, self.X)
        found = found._replace(weights=self.present[:, None] * found.weights)
        return found.information(), found.bias()

    def working(self, beta: Beta | None = None, psi: Any = 0.0) -> RandomEffects:
        """Each log mass as a parabola, around the study's most likely η under these parameters."""
        mean = self.X @ (self._common().beta if beta is None else beta)
        family, y = self._filled(self.present)
        offset, _, slope, curvature = log_concave.mode(
            lambda offset: family.derivatives(y, mean + offset, 2), psi, 0 * mean, 1e-9
        )
        effects = xp.where(self.present, mean + offset - slope / curvature, 0.0)
        return RandomEffects(effects, xp.where(self.present, -1 / curvature, xp.inf), self.X)

    def effects(self) -> tuple[Vector, Vector]:
        is_there = self.sizes.any(axis=1)
        family, y = self._filled(is_there)
        effects, variances = family.effect(y)
        return effects, xp.where(is_there, variances, xp.inf)

    def observed(self) -> Float[Array, "K m+1"]:
        return xp.column_stack([self.y, self.sizes])

    def cov_from(self, curvature: Float[Array, "n n"], psi: Scalar) -> Float[Array, "p p"]:
        return inverse_within(curvature, joined(xp.ones(self.p, bool), psi > 0))[:-1, :-1]

    def prepared(self) -> Self:
        return replace(self, common=self._common())

    @property
    def psi_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def component_bounds(self) -> tuple[float, float]:
        return 0.0, xp.inf

    def rescaled(self, psi: Scalar, heterogeneity: Scalar) -> Scalar:
        return heterogeneity

    @property
    def present(self) -> Bool[Array, " K"]:
        least, greatest = self._family(self.sizes).support()
        return least < greatest

    def without_nan(self) -> Self:
        missing = xp.isnan(self.y + self.sizes.sum(axis=1)) | xp.isnan(self.X).any(axis=1)
        return self.with_columns(
            y=xp.where(missing, 0.0, self.y),
            sizes=xp.where(missing[:, None], 0.0, self.sizes),
            X=xp.where(xp.isnan(self.X), 0.0, self.X),
        )

    def is_sound(self) -> Bool[Array, ""]:
        least, greatest = self._family(self.sizes).support()
        is_count = (self.y >= least) & (self.y <= greatest) & (self.y == xp.round(self.y))
        is_count &= greatest == xp.round(greatest)
        return is_count.all() & (self.sizes.min() >= 0) & xp.isfinite(self.sizes.sum())

    def can_be_fitted(self) -> Bool[Array, ""]:
        return self.is_sound() & self.has_full_rank()

    def bounds_tau2(self, penalty: Penalty) -> Bool[Array, ""]:
        """Whether the objective falls as τ² grows. A count at an end of its range allows any."""
        least, greatest = self._family(self.sizes).support()
        return (((least < self.y) & (self.y < greatest)).sum() > self.p) | penalty.is_own

    def spaces(self, penalty: Penalty, held: Float[Array, " 1"]) -> list[Space]:
        """One start has the variance of the observed effects, and the other has none."""
        basis = orthogonalise(self.X, self.present.astype(self.y.dtype))
        count, common = basis.w.sum(), self._common()
        beta, residuals = basis.project(self.effects()[0])
        least = 1 / common.information.max()
        most = xp.where(self.bounds_tau2(penalty), xp.inf, 0.0).astype(beta.dtype)
        spread = xp.minimum(xp.sum(basis.w * residuals**2) / count + least / count, most)
        free = xp.full_like(beta, xp.inf)
        space = Space(
            lower=joined(-free, xp.zeros_like(most)),
            upper=joined(free, most),
            starts=xp.stack([joined(beta, spread), joined(common.beta, xp.zeros_like(most))]),
            stride=joined(STRIDE * xp.sqrt(count * xp.diag(basis.covariance())), least),
            growth=xp.ones(self.p + 1, beta.dtype),
        )
        return [holding(space, joined(xp.nan * free, held))]

    def ranges(self, penalty: Penalty, psi: Scalar) -> Ranges:
        ranges = RandomEffects(*self.effects(), self.X).ranges(NO_PENALTY, psi)
        far = xp.where(self.bounds_tau2(penalty), ranges.far[-1], 0.0)
        return ranges._replace(far=joined(ranges.far[:-1], far))

    def _family(self, sizes: Float[Array, "... m"]) -> Family:
        return FAMILIES[self.measure](*xp.moveaxis(sizes, -1, 0))

    def _filled(self, kept: Bool[Array, " K"]) -> tuple[Family, Vector]:
        """With harmless counts for the other studies, so that all derivatives are finite."""
        sizes, y = _constant(
            (xp.where(kept[:, None], self.sizes, 1.0), xp.where(kept, self.y, 0.0))
        )
        return self._family(sizes), y

    def _information(self, eta: Vector) -> Vector:
        return xp.where(self.present, -expansion(*self._filled(self.present), eta)[2], 0.0)

    def _common(self) -> Common:
        """β₀ by Newton's method, with the leverages in Firth's adjustment held within a step."""
        if self.common is not None:
            return self.common
        (family, y), X, present = self._filled(self.present), _constant(self.X), self.present

        def step(state: tuple[Beta, Vector]) -> tuple[tuple[Beta, Vector], Vector]:
            _, slope, second, third, fourth = family.derivatives(y, X @ state[0], 4)
            information, skew = xp.where(present, -second, 0.0), third / second
            halves = orthogonalise(X, information).leverages() / 2
            w = information + halves * (skew**2 - fourth / second)
            move, _ = orthogonalise(X, w).project(xp.where(present, (slope + halves * skew) / w, 0))
            length = xp.abs(present * (X @ move)).max()
            return (state[0] + move / xp.maximum(length / STRIDE, 1.0), information), length

        effects, variances = family.effect(y)
        start, _ = orthogonalise(X, present / variances).project(effects)
        beta, information = log_concave.iterate(step, (start, xp.zeros_like(y)), 1e-9)
        return Common(beta, information, xp.where(present, family.constant(y), 0.0).sum())


def _constant(tree: Any) -> Any:
    return tree if is_host() else jax.lax.stop_gradient(tree)


def _log_integrals(family: Family, y: Vector, mean: Vector, tau2: Scalar) -> Vector:
    """log ∫ P(y | η) N(η; mean, τ²) dη, without the family's constant.

    Any good nodes give the same integral, so they are held fixed, and derivatives pass through the
    normal density alone. Those cancel as τ² falls to 0, where a series is smooth.
    """
    value, slope, second, *higher = expansion(family, y, mean)
    small = _constant(SMALL / (1 - second + xp.abs(slope)))
    is_small = tau2 < small
    near, far = xp.where(is_small, tau2, 0.0), xp.where(is_small, small, tau2)
    third, fourth = _constant(higher)
    series = value + near * slope**2 / (2 - 2 * near * second) - xp.log1p(-near * second) / 2
    series += near**2 * (fourth / 8 + slope * third / 2)

    centre, variance = _constant((mean, far))
    effect, noise = family.effect(y)
    offsets, weights = log_concave.nodes_and_weights(
        lambda offset: family.approximately(y, centre + offset),
        variance,
        (effect - centre) * variance / (variance + noise),
    )
    (masses,) = family.derivatives(y, centre + offsets, 0)
    logs = masses - offsets**2 * (0.5 / variance)
    top = logs.max(axis=0)
    # The normal density at the parameters, over that at their present values, is exp(ax + bx² + c).
    shift = mean - centre
    tilt = shift / far, 0.5 / variance - 0.5 / far
    integral = log_concave.tilted_sum(offsets, weights * xp.exp(logs - top), *tilt)
    whole = top + xp.log(integral / xp.sqrt(2 * xp.pi * far)) - shift**2 * (0.5 / far)
    return xp.where(is_small, series, whole)

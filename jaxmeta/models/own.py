"""A user's model of independent studies, from one study's log-density. All of θ can be tested."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmeta.models import expectations
from jaxmeta.models.model import STATIC, Beta, Model, Psi, Ranges, Space, Theta
from jaxmeta.models.penalties.signature import Penalty, Signature
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.segments import by_row

# Further starts put each bounded parameter this many times as far from its bound as the user did.
START_MULTIPLES = (1.0, 1e-2, 1e2)
# A step may move a parameter this many times its size. Nothing else is known of its scale.
GROWTH = 10.0
# An estimate this many times its starting size may be on its way to infinity. It is, if the
# objective is within LEVEL of its maximum at a hundredth of the estimate, and falls below that.
SUSPECT, LEVEL = 1e3, 1e-2


@register_dataclass
@dataclass(frozen=True, eq=False)
class OwnModel(Model):
    """The three functions are traced, and each is of one study."""

    columns: ClassVar[tuple[str, ...]] = ("y", "covariates")
    title: ClassVar[str] = "a model of your own"

    y: Float[Array, "K ..."]
    covariates: tuple[Array, ...]
    log_density: Callable[..., Scalar]  # (theta, y, *covariates)
    nodes: Callable[..., Any] | None  # (theta, *covariates): the rule's outcomes and weights
    sampler: Callable[..., Array] | None  # (key, theta, *covariates)
    start: Beta
    lower: Beta
    upper: Beta
    kept: Bool[Array, " K"] | None = None  # None while NaN still marks a missing study
    # The shape and type of one study's entry of each covariate.
    rows: tuple[tuple[tuple[int, ...], Any], ...] = field(metadata=STATIC, default=())

    def log_densities(self, beta: Beta) -> Float[Array, " K"]:
        each = jax.vmap(lambda *row: self.log_density(beta, *row))(self.y, *self.covariates)
        return jnp.where(self.present, each, 0.0)

    def loglik(self, beta: Beta, psi: Psi) -> Scalar:
        return self.log_densities(beta).sum()

    def draw(self, key: PRNGKeyArray, beta: Beta, psi: Psi) -> Float[Array, "K ..."]:
        def one(index: Array, *row: Array) -> Array:
            assert self.sampler is not None
            return self.sampler(jax.random.fold_in(key, index), beta, *row)

        return jax.vmap(one)(jnp.arange(len(self.y), dtype=jnp.uint32), *self.covariates)

    def derivatives(self, beta: Beta) -> expectations.Derivatives:
        """The observed outcomes only count the studies, since there may be no covariate."""

        def log_density(theta: Theta, y: Array, *row: Array) -> Scalar:
            return self.log_density(theta, y, *row[1:])

        def rule(_: Any, theta: Theta, *row: Array) -> Any:
            assert self.nodes is not None
            return self.nodes(theta, *row[1:])

        found = expectations.derivatives(log_density, rule, beta, self.y, *self.covariates)
        return found._replace(weights=self.present[:, None] * found.weights)

    def information_and_bias(self, beta: Beta, psi: Psi) -> tuple[Float[Array, "p p"], Theta]:
        found = self.derivatives(beta)
        return found.information(), found.bias()

    def inverse_curvature(self, penalty: Penalty, beta: Beta, psi: Psi) -> Float[Array, "p p"]:
        """With a bound of 0 made negligibly positive, where even √θ has finite derivatives."""
        negligible = self.sizes * xp.finfo(beta.dtype).eps ** 2
        lower = xp.where((self.lower == 0) & (beta == 0), negligible, self.lower)
        moved = replace(self, lower=lower)
        return Model.inverse_curvature(moved, penalty, xp.maximum(beta, lower), psi)

    def seems_infinite(self, penalty: Penalty, beta: Beta, psi: Psi) -> Bool[Array, " p"]:
        """Judged below the estimate, since a formula such as a beta function cancels beyond it."""
        shares = jnp.array([1, 1e-2, 1e-3], beta.dtype)[:, None, None]
        points = jnp.where(jnp.eye(self.p, dtype=bool), shares, 1) * beta
        top, near, below = jax.vmap(jax.vmap(lambda at: self.objective(penalty, at, psi)))(points)
        is_far = (jnp.abs(beta) > SUSPECT * self.sizes) & (beta > self.lower) & (beta < self.upper)
        return is_far & (top - near < LEVEL) & (top - below > 3 * jnp.abs(top - near))

    @property
    def p(self) -> int:
        return len(self.start)

    @property
    def psi_shape(self) -> tuple[int, ...]:
        return (0,)

    def heterogeneity(self, psi: Psi) -> Scalar:
        """Not known: the model does not say which parameter that is."""
        return xp.zeros((), psi.dtype)

    def signature(self) -> Signature:
        return Signature("f(theta, *covariates)", (self.p,), self.rows)

    def penalize(self, penalty: Penalty, beta: Beta, psi: Psi) -> Scalar:
        if not penalty.is_own:  # the built-in ones are for normal models, so this is no penalty
            return xp.zeros((), beta.dtype)
        return penalty(beta, *self.covariates, present=self.present)

    @property
    def present(self) -> Bool[Array, " K"]:
        return xp.ones(len(self.y), bool) if self.kept is None else self.kept

    def can_be_fitted(self) -> Bool[Array, ""]:
        """A NaN at the user's start is a fault, which another start must not hide."""
        return self.present.any() & ~xp.isnan(self.log_densities(self.start).sum())

    def without_nan(self) -> Self:
        """An absent study repeats the first complete one, so that its derivatives are finite."""
        gaps = [xp.isnan(array).reshape(len(array), -1) for array in (self.y, *self.covariates)]
        kept = ~xp.concatenate(gaps, axis=1).any(axis=1)
        filled = self.map_columns(lambda a: xp.where(by_row(kept, a), a, a[xp.argmax(kept)]))
        return filled.with_columns(kept=kept)

    def spaces(self, penalty: Penalty, held: Float[Array, " 0"]) -> list[Space]:
        bound = xp.where(xp.isfinite(self.lower), self.lower, self.upper)
        bound = xp.where(xp.isfinite(bound), bound, self.start)
        multiples = xp.asarray(START_MULTIPLES, self.start.dtype)[:, None]
        starts = xp.clip(bound + multiples * (self.start - bound), self.lower, self.upper)
        growth = xp.full_like(self.start, GROWTH)
        return [Space(self.lower, self.upper, starts, GROWTH * self.sizes, growth)]

    def bounds(self) -> tuple[Beta, Beta]:
        return self.lower, self.upper

    def ranges(self, penalty: Penalty, psi: Psi) -> Ranges:
        infinite = xp.full_like(self.start, xp.inf)
        return Ranges(self.lower, self.upper, xp.nan * infinite, self.sizes, infinite)

    @property
    def sizes(self) -> Beta:
        """Each parameter's order of magnitude, as the start suggests it."""
        return abs(self.start) + (self.start == 0)

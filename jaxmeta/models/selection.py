"""The step model of selective publication (Vevea and Hedges 1995). ψ is τ² and any free weights.

A study's p-value falls in one of the intervals that the steps cut, and interval j has the weight
δⱼ, with δ₁ = 1. Its density is the random-effects one times its δ, over Σⱼ δⱼ·P(interval j). The
penalty is that of the random-effects model, which is this project's own extension.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmeta.models.model import (
    STATIC,
    Beta,
    MetaRegression,
    Psi,
    Ranges,
    Space,
    Theta,
    holding,
    inverse_within,
    joined,
)
from jaxmeta.models.penalties.signature import Penalty, Signature
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import special, xp

Vector = Float[Array, " K"]

# The signs of the results that count as significant.
FAVOURED = {"greater": (1.0,), "less": (-1.0,), "two-sided": (1.0, -1.0)}
# A weight that is below this, or above its inverse, is as good as 0 or infinite.
LEAST_WEIGHT = 1e-8


@register_dataclass
@dataclass(frozen=True, eq=False)
class StepSelection(MetaRegression):
    """The solver's coordinates have the weights' logarithms."""

    columns: ClassVar[tuple[str, ...]] = ("y", "v", "X")
    title: ClassVar[str] = "a selection model"
    omitted_constant: ClassVar[float] = RandomEffects.omitted_constant

    y: Vector
    v: Vector
    X: Float[Array, "K p"]
    cuts: Float[Array, " m"]  # the critical value of z at each step, so the largest is first
    fixed: Float[Array, " m"] | None  # the weights after the first, unless they are estimated
    alternative: str = field(metadata=STATIC)

    def loglik(self, beta: Beta, psi: Psi) -> Scalar:
        weights, errors = self.weights(psi), self._errors
        mean, spread = self.X @ beta, xp.sqrt(errors**2 + psi[0])
        # The chance of being significant at each step.
        chances = sum(
            special.erfc((self.cuts[:, None] * errors - sign * mean) / spread / 2**0.5) / 2
            for sign in FAVOURED[self.alternative]
        )
        published = weights[-1] + xp.sum((weights[:-1] - weights[1:])[:, None] * chances, axis=0)
        selection = self.counts() @ xp.log(weights)
        selection -= xp.where(self.present, xp.log(published), 0.0).sum()
        return self.working().loglik(beta, psi[0]) + selection

    def penalize(self, penalty: Penalty, beta: Beta, psi: Psi) -> Scalar:
        return self.working().penalize(penalty, beta, psi[0])

    def signature(self) -> Signature:
        return self.working().signature()

    def draw(self, key: PRNGKeyArray, beta: Beta, psi: Psi) -> Vector:
        """By inversion: the distribution function is piecewise linear in the normal one."""
        edges = xp.sort(xp.concatenate([sign * self.cuts for sign in FAVOURED[self.alternative]]))
        inside = xp.concatenate([edges[:1] - 1, (edges[:-1] + edges[1:]) / 2, edges[-1:] + 1])
        weights = self.weights(psi)[self._intervals(inside)]

        def one(share: Scalar, mean: Scalar, error: Scalar) -> Scalar:
            spread = xp.sqrt(error**2 + psi[0])
            normal = xp.append(special.ndtr((edges * error - mean) / spread), 1.0)
            selected = xp.cumsum(weights * xp.diff(normal, prepend=0.0))
            share = xp.interp(
                share * selected[-1], xp.append(0.0, selected), xp.append(0.0, normal)
            )
            return mean + spread * special.ndtri(
                xp.minimum(share, 1 - xp.finfo(share.dtype).epsneg)
            )

        shares = jax.random.uniform(key, self.y.shape, np.float32, minval=2.0**-24)
        return jax.vmap(one)(shares.astype(beta.dtype), self.X @ beta, self._errors)

    def weights(self, psi: Psi) -> Float[Array, " m+1"]:
        return xp.concatenate(
            [xp.ones_like(psi[:1]), psi[1:] if self.fixed is None else self.fixed]
        )

    def counts(self) -> Float[Array, " m+1"]:
        """How many studies each interval has."""
        members = self._intervals(self.y / self._errors) == xp.arange(len(self.cuts) + 1)[:, None]
        return (members & self.present).sum(axis=1, dtype=self.y.dtype)

    def working(self, beta: Beta | None = None, psi: Any = 0.0) -> RandomEffects:
        """The same studies without selection."""
        return RandomEffects(self.y, self.v, self.X)

    def effects(self) -> tuple[Vector, Vector]:
        return self.y, self.v

    def observed(self) -> Array:
        return self.working().observed()

    @property
    def present(self) -> Bool[Array, " K"]:
        return self.working().present

    def without_nan(self) -> Self:
        plain = self.working().without_nan()
        return self.with_columns(y=plain.y, v=plain.v, X=plain.X)

    def is_sound(self) -> Bool[Array, ""]:
        return self.working().is_sound()

    def can_be_fitted(self) -> Bool[Array, ""]:
        has_weights = (self.counts() > 0).all() | (self.fixed is not None)
        return self.working().can_be_fitted() & has_weights

    @property
    def psi_shape(self) -> tuple[int, ...]:
        return (1 + len(self.cuts) * (self.fixed is None),)

    @property
    def component_bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def heterogeneity(self, psi: Psi) -> Scalar:
        return psi[0]

    def rescaled(self, psi: Psi, heterogeneity: Scalar) -> Psi:
        return xp.append(heterogeneity, psi[1:])

    def spaces(self, penalty: Penalty, held: Float[Array, " d"]) -> list[Space]:
        """Those of the model without selection, which is where every climb starts."""
        spaces = self.working().spaces(penalty, held[:1])
        logs = joined(xp.full(self.p + 1, xp.nan, held.dtype), xp.log(held[1:]))
        added = [
            self._with_weights(space[:5], (-xp.inf, xp.inf, 0.0, 1.0, 0.0)) for space in spaces
        ]
        return [holding(Space(*fields), logs) for fields in added]

    def placed(self, space: Space, x: Theta) -> tuple[Self, Beta, Psi]:
        beta, psi = self.split(x)
        return self, beta, joined(psi[:1], xp.exp(psi[1:]))

    def located(self, space: Space, beta: Beta, psi: Psi) -> Theta:
        return xp.concatenate([beta, psi[:1], xp.log(psi[1:])])

    def ranges(self, penalty: Penalty, psi: Psi) -> Ranges:
        of_weights = 0.0, xp.inf, LEAST_WEIGHT, 1.0, -np.log(LEAST_WEIGHT)
        return Ranges(*self._with_weights(self.working().ranges(penalty, psi[0]), of_weights))

    def stationarity(self, penalty: Penalty, x: Theta, slope: Theta) -> Theta:
        n = self.p + 1
        return joined(self.working().stationarity(penalty, x[:n], slope[:n]), slope[n:])

    def cov_from(self, curvature: Float[Array, "n n"], psi: Psi) -> Float[Array, "p p"]:
        return inverse_within(curvature, joined(xp.ones(self.p, bool), psi > 0))[: self.p, : self.p]

    @property
    def _errors(self) -> Vector:
        """With 1 for an absent study, so that all derivatives are finite."""
        return xp.sqrt(xp.where(self.present, self.v, 1.0))

    def _intervals(self, z: Float[Array, " n"]) -> Int[Array, " n"]:
        """A p-value that equals a step counts as significant there."""
        evidence = xp.stack([sign * z for sign in FAVOURED[self.alternative]]).max(axis=0)
        return (evidence < self.cuts[:, None]).sum(axis=0)

    def _with_weights(self, fields: Any, values: tuple[float, ...]) -> list[Array]:
        """Each field of the random-effects model, followed by its value for every free weight."""
        return [
            xp.concatenate([own, xp.full((*own.shape[:-1], self.d - 1), value, own.dtype)], axis=-1)
            for own, value in zip(fields, values, strict=True)
        ]

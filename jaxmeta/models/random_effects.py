"""The model of Kosmidis, Guolo and Varin: yᵢ ~ N(xᵢᵀβ, vᵢ + τ²), independently. ψ is τ²."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from jaxmeta.models.covariance.kinds import Diagonal, diagonal
from jaxmeta.models.model import Beta, Ranges, Space, Theta, holding
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.breakpoints import breakpoints_of, what_stays_zero
from jaxmeta.models.penalties.scale import has_own_scale
from jaxmeta.models.penalties.signature import Penalty, Signature
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.segments import Groups

STARTS = 10
# One start lies this many times above the others, to find an objective that rises for ever.
FAR_START = 1e6


@register_dataclass
@dataclass(frozen=True, eq=False)
class RandomEffects(Normal):
    title: ClassVar[str] = "independent effects with one variance"

    clusters: Groups | None = None

    def covariance(self, psi: Scalar | float, shift: Any = 0.0) -> Diagonal:
        return diagonal(self.v, psi, shift)

    @property
    def psi_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def component_bounds(self) -> tuple[float, float]:
        return 0.0, xp.inf

    def rescaled(self, psi: Scalar, heterogeneity: Scalar) -> Scalar:
        return heterogeneity

    def signature(self) -> Signature:
        return (
            super()
            .signature()
            ._replace(usage="f(tau2, v, X) or f(tau2, v, X, beta)", keywords=(("beta", (self.p,)),))
        )

    def penalize(self, penalty: Penalty, beta: Beta, psi: Scalar) -> Scalar:
        return penalty(psi, self.v, self.X, present=self.present, beta=beta)

    def spaces(self, penalty: Penalty, held: Float[Array, " 1"]) -> list[Space]:
        """The starts are even in log(v_min + τ²). A prior adds its own bounds and turns."""
        least, zero = self.v.min(), xp.zeros(1, self.v.dtype)
        # If a penalty pulls β to 0, τ² must reach the effects themselves.
        top = xp.log1p(xp.max(self.plain_residuals() ** 2 + self.y**2 * penalty.uses_beta) / least)
        starts = least * xp.expm1(xp.maximum(top, 1.0) * xp.linspace(0, 1, STARTS) ** 1.5)
        starts = xp.append(starts, FAR_START * starts[-1]) if penalty.is_own else starts
        boxes = [(zero, zero + xp.inf, starts)]
        if has_own_scale(penalty):
            found = breakpoints_of(penalty, self.v, self.X, self.fixed_effect().beta)
            low = xp.maximum(found.low, least * xp.finfo(least.dtype).eps ** 2)
            starts = xp.sort(xp.clip(xp.append(starts, found.turns), low, found.high))
            is_new = (xp.diff(starts, prepend=0) > 0) & xp.isfinite(starts) & xp.isinf(found.jump)
            # The penalty may jump at 0, which therefore has a search of its own, and wins a tie.
            boxes = [
                (zero, zero, xp.full_like(starts, xp.nan).at[0].set(0.0)),
                (zero + low, zero + found.high, xp.sort(xp.where(is_new, starts, xp.nan))),
            ]
        spaces = [Space(low, high, at[:, None], zero + least, zero + 1) for low, high, at in boxes]
        return [self.with_coefficients(holding(space, held)) for space in spaces]

    def ranges(self, penalty: Penalty, psi: Scalar) -> Ranges:
        # In log(v_min + τ²), the likelihood's standard error is never below √(2/K).
        step, layout = xp.sqrt(2 / (self.df + self.p)), xp.finfo(self.v.dtype)
        low, high, scale = xp.zeros_like(step), xp.full_like(step, xp.inf), self.v.min()
        if has_own_scale(penalty):  # a prior may act at any scale
            low, high, *_ = breakpoints_of(penalty, self.v, self.X, self.regression(psi).beta)
            at_zero = self.penalize(penalty, self.regression(psi).beta, 0 * step)
            low = xp.where(xp.isfinite(at_zero), 0.0, low)
            scale = xp.minimum(scale * layout.eps**2, xp.where(psi > 0, psi, xp.inf)) / 8
        far = (xp.log(layout.max) / 4 + xp.log(self.v.min() / scale)) / step
        return self.with_coefficient_ranges(low, high, scale, step, far)

    def stationarity(self, penalty: Penalty, x: Theta, slope: Theta) -> Theta:
        return slope.at[-1].set(what_stays_zero(slope[-1], penalty, *self.split(x), self.v, self.X))

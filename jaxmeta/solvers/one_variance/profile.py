"""The penalized log-likelihood as a function of τ² alone, with the coefficients profiled out."""

from dataclasses import replace
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxmeta.models.covariance.kinds import Diagonal, Regression, regress
from jaxmeta.models.normal import density_terms, log_density
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import Design, unpadded

# The slope of the median penalty exceeds that of the MPL penalty by at most ⅓/(v_min + τ²), which
# is worth this many residual degrees of freedom.
MEDIAN_PENALTY_DF = 2 / 3


def with_penalty_slope(up: Scalar, down: Scalar, slope: Scalar) -> tuple[Scalar, Scalar]:
    """The likelihood's two terms, with the penalty's slope on the side that its sign favours."""
    return up + xp.where(slope > 0, 2 * slope, 0.0), down - xp.where(slope > 0, 0.0, 2 * slope)


class Profile(NamedTuple):
    """One maximisation problem."""

    model: RandomEffects  # under a hypothesis, with only the columns that are estimated
    penalty: Penalty
    whole: Design | None = None  # in that case every column, which the penalty still sees

    @property
    def v(self) -> Float[Array, " K"]:
        return self.model.v

    @property
    def X(self) -> Design:
        return self.model.X if self.whole is None else self.whole

    def penalize(self, tau2: Scalar) -> Scalar:
        return replace(self.model, X=self.X).penalize(self.penalty, None, tau2)  # type: ignore[arg-type]

    def value(self, tau2: Scalar) -> Scalar:
        """ℓ(β̂(τ²), τ²) + penalty."""
        terms = density_terms(self.model.covariance(tau2), self.model.regression(tau2).residuals)
        return log_density(*terms) + self.penalize(tau2)

    def slope_terms(self, tau2: Scalar) -> tuple[Scalar, Scalar]:
        """Two positive terms, *up* and *down*, whose difference is twice the slope.

        For the likelihood they are minus the slope of RᵀWR, and that of log|Σ|. β̂ can be held
        fixed, since the slope in β is zero there.
        """
        residuals = self.model.regression(tau2).residuals

        def terms(tau2: Scalar) -> tuple[Scalar, ...]:
            return *density_terms(self.model.covariance(tau2), residuals), self.penalize(tau2)

        _, (of_logdet, of_q, of_penalty) = jax.jvp(terms, (tau2,), (xp.ones_like(tau2),))
        return with_penalty_slope(-of_q, of_logdet, of_penalty)

    def upper_bound(self, fit: Regression | None = None) -> Scalar:
        """A τ² past which the slope is negative, for each built-in penalty.

        With u = v_min + τ² and n = K − p, twice the slope is at most RSS/u² + ⅔/u − n/(u + Δ).
        RSS is the plain sum of squares of any fit's residuals, by default ordinary least squares',
        and Δ = Σ(v − v_min)/n by Jensen's inequality. For log τ that holds from τ² = 1.5·v_min on.
        NaN if the data cannot be fitted.
        """
        model, smallest = self.model, self.v.min()
        ones = model.present.astype(self.v.dtype)
        fit = fit or regress(Diagonal(self.v, ones), model.X, model.y)
        n = ones.sum() - unpadded(self.X)[1]
        spread = xp.where(model.present, self.v - smallest, 0.0).sum() / n
        df = n - MEDIAN_PENALTY_DF
        # The quadratic in u, solved in units of v_min so that its squares cannot overflow.
        rss, spread = xp.sum(ones * fit.residuals**2) / smallest, spread / smallest
        half = (rss + MEDIAN_PENALTY_DF * spread) / (2 * df)
        bound = smallest * (half + xp.sqrt(half**2 + rss * spread / df) - 1)
        usable = (smallest > 0) & (df > 0) & fit.basis.spans(model.X)
        return xp.where(usable, xp.maximum(bound, 1.5 * smallest), xp.nan)

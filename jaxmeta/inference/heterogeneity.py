"""How much normal effects differ: Q, the typical variance behind I², and Q-profile limits."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxmeta.inference.distributions import chi2_quantile, chi2_tail
from jaxmeta.inference.moments import match_q
from jaxmeta.models.normal import Normal
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, xp


class Spread(NamedTuple):
    q: Scalar
    df: Scalar
    pvalue: Scalar
    typical_variance: Scalar  # s² in I² = τ²/(τ² + s²)
    limits: Float[Array, " 2"] | None = None


def cochran(model: Normal) -> Spread:
    q = model.cochran_q()
    return Spread(q, model.df, chi2_tail(q, model.df), model.df / model.q_slope())


def with_q_profile(model: RandomEffects, alpha: Scalar) -> Spread:
    """The limits are the τ² at which Q(τ²) meets each χ² quantile."""
    tails = xp.stack([alpha / 2, 1 - alpha / 2])
    limits = for_each(lambda tail: match_q(model, chi2_quantile(tail, model.df)), tails)
    return cochran(model)._replace(limits=limits)

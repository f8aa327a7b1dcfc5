"""Estimates of τ² that match the residual sum of squares Q to a target."""

from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.roots import Point, find_root


def fixed_effect(model: RandomEffects) -> Scalar:
    return xp.zeros((), model.v.dtype)


def dersimonian_laird(model: RandomEffects) -> Scalar:
    """max{0, (Q − K + p) / tr W(I − H)}, with the weights at τ² = 0."""
    return xp.maximum((model.cochran_q() - model.df) / model.q_slope(), 0.0)


def paule_mandel(model: RandomEffects) -> Scalar:
    """The τ² at which Q equals its mean, K − p."""
    return match_q(model, model.df)


def match_q(model: RandomEffects, target: Scalar) -> Scalar:
    """The τ² at which Q(τ²) = target, or 0 if Q is already below it. Q falls as τ² grows."""

    def excess(tau2: Scalar) -> Scalar:
        q = model.regression(tau2).q
        return (q - target) / (q + target)

    # Q(τ²) is below the unweighted sum of squares over τ².
    unweighted = model.with_columns(v=xp.where(model.present, 1.0, xp.inf).astype(model.v.dtype))
    far = 2 * unweighted.fixed_effect().q / target
    zero = Point(xp.zeros_like(far), excess(xp.zeros_like(far)))
    root = find_root(excess, zero, Point(far, excess(far)), model.v.min() / 1024, ~(zero.f > 0))
    return xp.where(zero.f <= 0, 0.0, root)

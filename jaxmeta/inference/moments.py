"""Estimates of τ² that match the residual sum of squares Q to a target."""

from jaxmeta.models.covariance.kinds import Regression
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.roots import Point, find_root


def fixed_effect(model: RandomEffects) -> Scalar:
    return xp.zeros((), model.v.dtype)


def dersimonian_laird(model: RandomEffects) -> Scalar:
    """max{0, (Q − K + p) / tr W(I − H)}, with the weights at τ² = 0."""
    return xp.maximum((model.cochran_q() - model.df) / model.q_slope(), 0.0)


def hedges(model: RandomEffects) -> Scalar:
    """max{0, (RᵀR − tr V(I − H)) / (K − p)}, with no weights."""
    fit = _unweighted(model)
    expected = xp.sum(xp.where(model.present, model.v * (1 - fit.basis.leverages()), 0.0))
    return xp.maximum((fit.q - expected) / model.df, 0.0)


def sidik_jonkman(model: RandomEffects) -> Scalar:
    """τ₀²·Q(τ₀²) / (K − p), where τ₀² is the effects' mean square about their mean."""
    mean_only = model.with_columns(X=xp.ones_like(model.X[:, :1]))
    first = _unweighted(mean_only).q / (model.df + model.p)
    return first * model.regression(first).q / model.df


def paule_mandel(model: RandomEffects) -> Scalar:
    """The τ² at which Q equals its mean, K − p."""
    return match_q(model, model.df)


def match_q(model: RandomEffects, target: Scalar) -> Scalar:
    """The τ² at which Q(τ²) = target, or 0 if Q is already below it. Q falls as τ² grows."""

    def excess(tau2: Scalar) -> Scalar:
        q = model.regression(tau2).q
        return (q - target) / (q + target)

    # Q(τ²) is below the unweighted sum of squares over τ².
    far = 2 * _unweighted(model).q / target
    zero = Point(xp.zeros_like(far), excess(xp.zeros_like(far)))
    root = find_root(excess, zero, Point(far, excess(far)), model.v.min() / 1024, ~(zero.f > 0))
    return xp.where(zero.f <= 0, 0.0, root)


def _unweighted(model: RandomEffects) -> Regression:
    ones = xp.where(model.present, 1.0, xp.inf).astype(model.v.dtype)
    return model.with_columns(v=ones).fixed_effect()

"""Profile likelihoods for the components: variances, correlations and scale coefficients."""

from functools import partial

from jaxtyping import Array, Bool, Int

from jaxmeta.inference.distributions import deviate
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.inference.following import HIGHER, Refit, followed
from jaxmeta.inference.inversion import GAP_STEPS, Limit, walk_out
from jaxmeta.models.model import Model, Psi
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, xp
from jaxmeta.solvers.solution import Held, Solution


def component_ratio(
    model: Model, refit: Refit, fit: Solution, component: Int[Array, ""], value: Scalar
) -> Scalar:
    """The penalized likelihood ratio statistic, with the other parameters estimated again."""
    held = refit(Held(xp.where(xp.arange(model.d) == component, value, xp.nan)))
    return xp.maximum(2 * (fit.value - held.value), 0.0)


def component_limits(
    model: Model, estimator: Likelihood, fit: Solution, alpha: Scalar, j: Int[Array, ""]
) -> Limit:
    """The two outer ends of component j's values whose ratio is below the χ²₁ quantile."""
    ranges = model.ranges(estimator.penalty, fit.psi)
    lower, upper, scale, step, far = (field[model.p + j] for field in ranges)
    critical, precision = deviate(alpha), float(xp.finfo(alpha.dtype).eps) ** 0.5
    # With several components each point is a search of its own, so gaps are not looked for.
    steps, is_variance = xp.asarray(GAP_STEPS if model.d == 1 else 1.0), ~xp.isnan(scale)

    def finite(psi: Psi) -> Scalar:
        values = model.reported(psi)
        return xp.where(xp.isinf(values), xp.ravel(psi), xp.nan_to_num(values))[j]

    def place_of(value: Array) -> Array:
        return xp.where(is_variance, xp.log1p(value / scale), value)

    peaks = for_each(finite, fit.peaks)
    origin = place_of(peaks[0])

    def limit(side: Scalar) -> Limit:
        bound = xp.where(side < 0, lower, upper)
        end = xp.minimum(side * (place_of(bound) - origin) / step, far)

        def value_at(distance: Scalar) -> Scalar:
            place = origin + side * step * distance
            value = xp.clip(xp.where(is_variance, scale * xp.expm1(place), place), lower, upper)
            return xp.where((distance >= end) & (end < far), bound, value)

        def excess(refit: Refit, distance: Scalar) -> Scalar:
            ratio = component_ratio(model, refit, fit, j, value_at(distance))
            # A penalty may rule out the bound itself, and then there is no fit there.
            return xp.sqrt(xp.where(xp.isnan(ratio) & (distance >= end), xp.inf, ratio)) - critical

        def walk(refit: Refit) -> Limit:
            landmarks = side * (place_of(peaks[1:]) - origin) / step
            return walk_out(partial(excess, refit), -critical, landmarks, steps, end=end)

        def is_refuted(found: Limit, refit: Refit) -> Bool[Array, ""]:
            return xp.isfinite(found.at) and excess(refit, found.at) < -HIGHER

        found = followed(model, estimator, fit, walk, is_refuted)
        # Where a penalty jumps at a bound, the crossing is found just beside it.
        at = xp.where(found.at > end * (1 - 10 * precision), bound, value_at(found.at))
        at = xp.where(found.at < precision, peaks[0], at)
        return found._replace(at=xp.where(fit.converged, at, xp.nan))

    return for_each(limit, xp.asarray([-1.0, 1.0], alpha.dtype))

"""Profile likelihoods for the components: variances, correlations and scale coefficients."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.inference.distributions import deviate
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.inference.inversion import GAP_STEPS, Limit, walk_out
from jaxmeta.models.model import Model, Psi
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, xp
from jaxmeta.solvers.solution import Held, Solution


def component_ratio(
    model: Model, estimator: Likelihood, fit: Solution, component: Int[Array, ""], value: Scalar
) -> Scalar:
    """The penalized likelihood ratio statistic, with the other parameters estimated again."""
    held = estimator(model, Held(xp.where(xp.arange(model.d) == component, value, xp.nan)))
    return xp.maximum(2 * (fit.value - held.value), 0.0)


def component_limits(model: Model, estimator: Likelihood, fit: Solution, alpha: Scalar) -> Limit:
    """For each component, the outer ends of the values whose ratio is below the χ²₁ quantile."""
    ranges = jax.tree.map(lambda field: field[model.p :], model.ranges(estimator.penalty, fit.psi))
    critical, precision = deviate(alpha), float(xp.finfo(alpha.dtype).eps) ** 0.5
    # With several components each point is a search of its own, so gaps are not looked for.
    steps = xp.asarray(GAP_STEPS if model.d == 1 else 1.0)

    def finite(psi: Psi) -> Float[Array, " d"]:
        values = model.reported(psi)
        return xp.where(xp.isinf(values), xp.ravel(psi), xp.nan_to_num(values))

    peaks = for_each(finite, fit.peaks)

    def limit(index: Int[Array, ""]) -> Limit:
        j, side = index // 2, 2.0 * (index % 2) - 1
        lower, upper, scale, step, far = (field[j] for field in ranges)
        is_variance, bound = ~xp.isnan(scale), xp.where(side < 0, lower, upper)

        def place_of(value: Array) -> Array:
            return xp.where(is_variance, xp.log1p(value / scale), value)

        origin = place_of(peaks[0, j])
        end = xp.minimum(side * (place_of(bound) - origin) / step, far)

        def value_at(distance: Scalar) -> Scalar:
            place = origin + side * step * distance
            value = xp.clip(xp.where(is_variance, scale * xp.expm1(place), place), lower, upper)
            return xp.where((distance >= end) & (end < far), bound, value)

        def excess(distance: Scalar) -> Scalar:
            ratio = component_ratio(model, estimator, fit, j, value_at(distance))
            # A penalty may rule out the bound itself, and then there is no fit there.
            return xp.sqrt(xp.where(xp.isnan(ratio) & (distance >= end), xp.inf, ratio)) - critical

        landmarks = side * (place_of(peaks[1:, j]) - origin) / step
        found = walk_out(excess, -critical, landmarks, steps, end=end)
        # Where a penalty jumps at a bound, the crossing is found just beside it.
        at = xp.where(found.at > end * (1 - 10 * precision), bound, value_at(found.at))
        at = xp.where(found.at < precision, peaks[0, j], at)
        return found._replace(at=xp.where(fit.converged, at, xp.nan))

    found = for_each(limit, xp.arange(2 * model.d, dtype=np.int32))
    return jax.tree.map(lambda field: field.reshape(model.d, 2), found)

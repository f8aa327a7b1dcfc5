"""The penalized ratio test with a simulated cut-off, for any model that can draw data.

No table can span several parameters, so each null value has its own draws, at its restricted fit.
The null value is first rounded to a fine lattice, which lets an interval's many trials share draws.
"""

from functools import partial

import jax
from jaxtyping import Array, Float, UInt32

from jaxmeta.inference.distributions import monte_carlo_tail
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.inference.likelihood_ratio import ratio
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Randomness, Test
from jaxmeta.inference.resampling import simulate_draws
from jaxmeta.models.model import Beta, Model, Psi
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, for_each, is_host, xp
from jaxmeta.solvers.solution import Null

# The lattice's spacing in arcsinh z, where z is the null's distance in standard errors.
SPACING = 0.1


def bootstrap(question: Question) -> Test:
    """The share of data sets drawn under the null whose statistic is as large."""
    model, estimator, fit = question.model, question.likelihood, question.fit
    centre, (unit, lower, upper, _) = question.estimate, question.extent()

    def draws_at(node: Float[Array, " 1"]) -> Float[Array, " draws"]:
        null = Null(
            question.contrast, xp.clip(centre + unit * xp.sinh(SPACING * node), lower, upper)
        )
        truth = estimator(model, null)
        return _null_statistics(model, null, estimator, truth.beta, truth.psi, question.randomness)

    def remembered(node: Float[Array, " 1"]) -> Float[Array, " draws"]:
        if (key := f"bootstrap {node + 0.0}") not in question.memo:
            question.memo[key] = draws_at(node)
        return question.memo[key]

    def at(hypothesis: Hypothesis) -> Outcome:
        statistic, count = ratio(hypothesis, estimator, fit), question.randomness.draws
        node = xp.round(xp.arcsinh((hypothesis.null - centre) / unit) / SPACING)
        drawn = remembered(node) if is_host() else draws_at(node)
        # A draw that could not be fitted counts against rejecting.
        pvalue = monte_carlo_tail(xp.sum(~(drawn < statistic), dtype=statistic.dtype), count)
        pvalue = xp.where(xp.isnan(statistic), xp.nan, pvalue)
        error = xp.sqrt(pvalue * (1 - pvalue) / count)
        return Outcome(statistic, pvalue, hypothesis.shortfall(fit)[0], error)

    return Test(at, discrete=True)


@partial(compiled, busy=True)
def _null_statistics(
    model: Model, null: Null, estimator: Likelihood, beta: Beta, psi: Psi, randomness: Randomness
) -> Float[Array, " draws"]:
    ratios, given = jax.vmap(_null_statistic, (0, None)), (model, null, estimator, beta, psi)
    return simulate_draws(ratios, len(model.y), randomness, given, noise=jax.random.key_data)


def _null_statistic(
    key: UInt32[Array, " 2"], given: tuple[Model, Null, Likelihood, Beta, Psi]
) -> Scalar:
    model, null, estimator, beta, psi = given
    y = model.draw(jax.random.wrap_key_data(key, impl="threefry2x32"), beta, psi)
    # A null value of NaN holds nothing, so one copy of the solver makes both fits.
    full, restricted = for_each(
        lambda values: estimator(model.with_columns(y=y), null._replace(values=values)).value,
        xp.stack([xp.nan * null.values, null.values]),
    )
    return xp.maximum(2 * (full - restricted), 0.0)

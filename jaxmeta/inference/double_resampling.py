"""Double resampling (Zeng and Lin 2015), for one coefficient, as Kosmidis, Guolo and Varin ran it.

The first round draws data sets from the DL fit and takes each one's estimate τ*². The second would
draw estimates with the weights of each τ*², which are exactly normal, so it needs no simulation.
"""

import jax
from jaxtyping import Array, Float

from jaxmeta.inference.distributions import Tail, chi2_tail
from jaxmeta.inference.moments import dersimonian_laird
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Randomness, Test
from jaxmeta.inference.resampling import simulate_draws
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, xp
from jaxmeta.tracing.tiles import tiled


def double_resampling(question: Question) -> Test:
    """The mean over τ*² of the normal tail 2Φ(−|γ̂ − γ|/se*)."""
    fit, randomness = question.fit, question.randomness
    variances = _variances(question.model, question.contrast.rows[0], fit.tau2, randomness)

    def at(hypothesis: Hypothesis) -> Outcome:
        shortfall = hypothesis.shortfall(fit)[0]
        squares = shortfall**2 / variances
        tails, least = chi2_tail(squares, 1), squares.min()
        # Far out, each draw's tail over the largest is this, by Mills's ratio.
        shares = xp.exp((least - squares) / 2) * xp.sqrt((least + 2) / (squares + 2))
        error, tail = tails.std() / randomness.draws**0.5, Tail(least, share=shares.mean())
        return Outcome(shortfall, tails.mean(), shortfall, error, tail)

    return Test(at, monotone=True)


@compiled
def _variances(
    model: RandomEffects, row: Float[Array, " p"], tau2: Scalar, randomness: Randomness
) -> Float[Array, " draws"]:
    each = jax.vmap(tiled(_variance), (0, None, None, None))
    return simulate_draws(each, len(model.y), randomness, model, row, tau2)


def _variance(
    normals: Float[Array, " K"], model: RandomEffects, row: Float[Array, " p"], tau2: Scalar
) -> Scalar:
    """se*². The estimate of τ² is free of β, so the data are drawn around 0."""
    redrawn = dersimonian_laird(model.with_columns(y=model.covariance(tau2).draw(normals)))
    return model.regression(redrawn).basis.variances(row)

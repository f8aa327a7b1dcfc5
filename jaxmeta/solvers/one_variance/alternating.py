"""The algorithm of Kosmidis, Guolo and Varin (§3.2): least squares for β, a line search for τ²."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.model import Beta
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, xp
from jaxmeta.solvers.one_variance import maximum
from jaxmeta.solvers.solution import PEAKS, Constraint, Solution, solution_at
from jaxmeta.tracing.tiles import tiled

MAX_STEPS = MAX_LINE_SEARCH_STEPS = 200


class Trace(NamedTuple):
    """Row j is the state after step j + 1. The rows after the last step are 0."""

    beta: Float[Array, "max_steps p"]
    tau2: Float[Array, " max_steps"]
    objective: Float[Array, " max_steps"]


class _Bracket(NamedTuple):
    tau2: Scalar
    below: Scalar  # the highest τ² known to have a positive slope, or −∞
    above: Scalar  # the lowest τ² known not to, or ∞
    stopped: Bool[Array, ""]
    found: Bool[Array, ""]
    steps: Int[Array, ""]


def _line_search(
    model: RandomEffects, penalty: Penalty, beta: Beta, start: Scalar
) -> tuple[Scalar, Bool[Array, ""]]:
    """The root of the adjusted score for τ² uphill from `start`, or 0, and whether it was found."""
    least, eps = model.v.min(), float(jnp.finfo(start.dtype).eps)
    adjusted_score = jax.grad(lambda tau2: model.objective(penalty, beta, tau2))

    def advance(state: _Bracket) -> _Bracket:
        tau2 = state.tau2
        inside = jnp.where(tau2 == 0, least * eps**2, tau2)  # where even √τ² has a slope
        slope, bend = jax.jvp(adjusted_score, (inside,), (jnp.ones_like(tau2),))
        below = jnp.where(slope > 0, tau2, state.below)
        above = jnp.where(slope > 0, state.above, tau2)

        # A step at most doubles or halves v_min + τ², so that it seldom jumps over a maximum.
        low, high = jnp.maximum((tau2 - least) / 2, 0.0), 2 * tau2 + least
        outward = jnp.where(slope > 0, high, low)
        fallback = jnp.where(jnp.isfinite(above - below), (below + above) / 2, outward)
        newton = tau2 - slope / bend
        # From zero, Newton's steps away from a barrier such as log τ are vanishingly small.
        trusted = (tau2 > 0) & (bend < 0) & (newton > low) & (newton <= high)
        moved = jnp.where(trusted & (newton >= below) & (newton <= above), newton, fallback)

        still = jnp.abs(moved - tau2) <= eps**0.7 * (least + tau2)
        # Far along an asymptote the curvature is only rounding error.
        is_curved = -bend > eps**0.5 * jnp.sum(model.covariance(tau2).w ** 2)
        found = still & ~jnp.isnan(slope) & ((moved == 0) | is_curved)
        return _Bracket(moved, below, above, still | jnp.isnan(slope), found, state.steps + 1)

    infinity, no = jnp.full_like(start, jnp.inf), jnp.array(False)
    end = jax.lax.while_loop(
        lambda state: ~state.stopped & (state.steps < MAX_LINE_SEARCH_STEPS),
        advance,
        _Bracket(start, -infinity, infinity, no, no, jnp.array(0)),
    )
    return end.tau2, end.found


@compiled
@tiled
def alternate(model: RandomEffects, penalty: Penalty) -> tuple[Solution, Trace, Int[Array, ""]]:
    """The maximum uphill from τ² = 0, which need not be the highest; its steps; and their number.

    Each step sets β = (XᵀWX)⁻¹XᵀWy at the current τ², then solves ∂(ℓ + f)/∂τ² = 0 at that β.
    """
    eps, zero = float(jnp.finfo(model.v.dtype).eps), jnp.zeros((), model.v.dtype)
    # Measuring β from a first fit keeps the rounding error of large effects out of the search.
    origin = model.regression(zero).beta
    centred = model.with_columns(y=model.y - model.X @ origin)

    def advance(state: tuple) -> tuple:
        before, _, _, steps, trace = state
        shift = centred.regression(before).beta
        tau2, found = _line_search(centred, penalty, shift, before)
        still = jnp.abs(tau2 - before) <= eps**0.65 * (model.v.min() + tau2)
        row = Trace(origin + shift, tau2, centred.objective(penalty, shift, tau2))
        trace = jax.tree.map(lambda rows, new: rows.at[steps].set(new), trace, row)
        return tau2, found, still, steps + 1, trace

    column = jnp.zeros(MAX_STEPS, zero.dtype)
    blank = Trace(jnp.zeros((MAX_STEPS, model.p), zero.dtype), column, column)
    tau2, found, still, steps, trace = jax.lax.while_loop(
        lambda state: state[1] & ~state[2] & (state[3] < MAX_STEPS),
        advance,
        (zero, jnp.array(True), jnp.array(False), jnp.array(0), blank),
    )
    solution = solution_at(model, penalty, model.regression(tau2).beta, xp.full(PEAKS, tau2))
    return solution.unless(~(found & still & model.can_be_fitted())), trace, steps


def maximise(model: RandomEffects, penalty: Penalty, constraint: Constraint = None) -> Solution:
    """The paper gives the algorithm for the full fit only."""
    if constraint is not None:
        return maximum.maximise(model, penalty, constraint)
    return alternate(model, penalty)[0]

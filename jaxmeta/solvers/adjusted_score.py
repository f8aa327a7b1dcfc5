"""Newton's method with step control for adjusted score equations, s(θ) + A(θ) = 0.

In general s + A is not the gradient of anything, so there is no objective to climb. A step is
judged by the work done along it, ∫(s + A)·dθ, which is the gain in the penalized likelihood
whenever there is one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.backend import select
from jaxmeta.numerics.linalg import inverse, inverse_and_pivots

# Lengths of steps are in standard errors.
FIRST_RADIUS = 4.0
SHORT_STEP = 0.1
# The largest relative change in a variance that the last step may make.
SETTLED_VARIANCE = 0.1


Box = tuple[Any, Any]  # the lower and the upper bounds


class Terms(NamedTuple):
    """What the solver needs to know at one θ."""

    loglik: Float[Array, ""]
    score: Float[Array, " d"]
    adjustment: Float[Array, " d"]
    information: Float[Array, "d d"]


class _Point(NamedTuple):
    theta: Float[Array, " d"]
    terms: Terms
    # These leave out a parameter that is held at its bound.
    residual: Float[Array, " d"]  # s + A
    information: Float[Array, "d d"]
    jacobian: Float[Array, "d d"]
    variances: Float[Array, " d"]
    distance: Float[Array, ""]  # to the root, in standard errors: √{(s + A)ᵀF⁻¹(s + A)}


class _State(NamedTuple):
    point: _Point
    radius: Float[Array, ""]
    steps: Int[Array, ""]
    stopped: Bool[Array, ""]
    converged: Bool[Array, ""]


def _point_at(terms_at: Callable[[Array], Terms], theta: Float[Array, " d"], box: Box) -> _Point:
    """A parameter that the equations push against its bound is taken out of them."""

    def equations(theta: Array) -> tuple[Array, Terms]:
        terms = terms_at(theta)
        return terms.score + terms.adjustment, terms

    jacobian, terms = jax.jacfwd(equations, has_aux=True)(theta)
    residual = terms.score + terms.adjustment
    lower, upper = box
    free = ~(((theta <= lower) & (residual < 0)) | ((theta >= upper) & (residual > 0)))
    both, identity = free[:, None] & free, jnp.eye(len(theta), dtype=theta.dtype)
    information = jnp.where(both, terms.information, identity)
    jacobian = jnp.where(both, jacobian, -identity)
    covariance, residual = inverse(information), jnp.where(free, residual, 0.0)
    distance = jnp.sqrt(residual @ covariance @ residual)
    return _Point(theta, terms, residual, information, jacobian, jnp.diag(covariance), distance)


def _gains(before: Terms, after: Terms, step: Float[Array, " d"], short: Array) -> Bool[Array, ""]:
    """Whether a step earns a fair share of the work that its initial slope promises."""
    # Over a short step the change in ℓ drowns in rounding, and the trapezium rule is accurate.
    rise = jnp.where(short, (before.score + after.score) @ step / 2, after.loglik - before.loglik)
    work = rise + (before.adjustment + after.adjustment) @ step / 2
    promised = (before.score + before.adjustment) @ step
    # Away from a gradient field, a short Newton step need not point uphill at all.
    return work >= 0.1 * promised - short * jnp.abs(promised)


def find_adjusted_root(
    terms_at: Callable[[Array], Terms],
    start: Float[Array, " d"],
    max_steps: int,
    box: Box = (-jnp.inf, jnp.inf),
) -> tuple[Float[Array, " d"], tuple[Bool[Array, ""], Int[Array, ""]]]:
    """The root, whether it was reached, and the number of steps tried.

    Each step solves (μF − J) Δ = s + A, for the Jacobian J and the expected information F. The
    damping μ is the distance to the root over a trust radius: far away this is a short step of
    Fisher scoring, and close by it is Newton's.
    """
    # One more Newton step from this distance leaves about its square.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.4

    def advance(state: _State) -> _State:
        here, first = state.point, state.steps < 0
        information = here.information
        damped = information * (here.distance / state.radius) - here.jacobian
        inverted, pivots = inverse_and_pivots(damped)
        step = jnp.where(first, 0.0, inverted @ here.residual)
        there = _point_at(terms_at, jnp.clip(here.theta + step, *box), box)
        step = there.theta - here.theta

        length, last = jnp.sqrt(step @ information @ step), here.distance < tolerance
        # When an estimate is infinite the score dies away too, but the variances keep growing.
        settled = jnp.all(jnp.abs(there.variances / here.variances - 1) < SETTLED_VARIANCE)
        short = (length < SHORT_STEP) & settled & (there.distance < here.distance)
        usable = jnp.isfinite(there.distance + there.terms.loglik + there.jacobian.sum())
        usable &= jnp.all(there.variances > 0)
        # A pivot that is not positive would lead to a saddle point or a minimum.
        sound = usable & jnp.all(pivots > 0)
        accepted = sound & (last | _gains(here.terms, there.terms, step, short))
        radius = jnp.where(accepted, state.radius * 4, jnp.fmin(state.radius, length) / 4)
        return _State(
            point=select(first | accepted, there, here),
            radius=jnp.where(first, FIRST_RADIUS, radius),
            steps=state.steps + 1,
            stopped=jnp.where(first, ~usable, last | (radius < tolerance)),
            converged=~first & last & sound & settled,
        )

    # The first pass only evaluates the start, so that the model is compiled once, not twice.
    vector, scalar = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    matrix, no = jnp.outer(vector, vector), jnp.array(False)
    no_terms = Terms(scalar, vector, vector, matrix)
    blank = _Point(start, no_terms, vector, matrix, matrix, vector, scalar)
    end = jax.lax.while_loop(
        lambda state: ~state.stopped & (state.steps < max_steps),
        advance,
        _State(blank, scalar, jnp.array(-1), no, no),
    )
    return end.point.theta, (end.converged, end.steps)

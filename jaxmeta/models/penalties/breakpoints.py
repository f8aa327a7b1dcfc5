"""Where a penalty has features of its own: its bounds, its jumps, and the places where it turns.

A prior's scale may lie far from the data's, so the penalty is examined by itself, on a fine grid in
log τ². The searches then visit the few points that matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmeta.models.penalties.scale import has_own_scale, prior_in, switches
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, select
from jaxmeta.tracing.tiles import tiled

# A prior is examined once, from ε^2.5 to ε^−2.5. A penalty that is entangled with the data is
# examined for each data set, from ε·v_min to v_min/ε.
PRIOR_POINTS, PRIOR_REACH = 4096, 2.5
ENTANGLED_POINTS, ENTANGLED_REACH = 320, 1.0
TURNS = 24
# The cells that are halved to find a bound or a jump, and how far they must stand out.
SUSPECTS, PROMINENCE = 6, 8.0
# The slope in log τ² at 0 with which a smooth prior keeps τ̂² off 0. That of log τ is ½.
WEAKEST_BARRIER = 0.25
# Of log(up/down) for the likelihood, as the proof of a scan assumes. A smooth prior keeps to it.
THIRD_DERIVATIVE_BOUND = 1.1


class Breakpoints(NamedTuple):
    """What a search must know about a penalty. τ² = 0 itself is left to the search."""

    low: Scalar  # it is finite from here (0 if there is no bound; ∞ if it never is)
    high: Scalar  # to here (∞ if there is no bound)
    undefined: Bool[Array, " 2"]  # whether it is NaN or +∞ past each of those, and not −∞
    jump: Scalar  # the first τ² > 0 at which it jumps, or ∞
    turns: Float[Array, " TURNS"]  # the first turns, padded with ∞; its slope is monotone between
    last: Scalar  # the last turn, or 0
    spacing: Scalar  # the ratio of neighbouring points of the grid
    is_smooth: Bool[Array, ""]  # whether it is concave in log τ², and as smooth as the likelihood


class _Point(NamedTuple):
    tau2: Array
    value: Array
    slope: Array  # in log τ²

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & ~jnp.isnan(self.slope)


def no_breakpoints(dtype: Any) -> Breakpoints:
    """A scale-free penalty has no bounds, jumps or turning points to visit."""
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    defined, smooth = jnp.zeros(2, bool), jnp.asarray(True)
    return Breakpoints(zero, infinity, defined, infinity, infinity[None], zero, infinity, smooth)


@compiled
def breakpoints_of(
    penalty: Penalty, v: Float[Array, " K"], X: Any, beta: Array | None = None
) -> Breakpoints:
    """Under `vmap`, work that the data sets share is done once."""
    if not has_own_scale(penalty):
        return no_breakpoints(v.dtype)
    if prior_in(penalty) is not None:
        return tiled(partial(_of_prior, dtype=v.dtype))(penalty)
    return tiled(_of_entangled)(penalty, v, X, beta)


def _of_prior(penalty: Any, dtype: Any) -> Breakpoints:
    at = jax.vmap(partial(_point, prior_in(penalty)))
    return _examine(at, jnp.asarray(_grid(PRIOR_POINTS, PRIOR_REACH, dtype)))


def _of_entangled(penalty: Penalty, v: Array, X: Any, beta: Array | None) -> Breakpoints:
    at = partial(lax.map, partial(_point, lambda tau2: penalty(tau2, v, X, beta=beta)))
    found = _examine(at, v.min() * _grid(ENTANGLED_POINTS, ENTANGLED_REACH, v.dtype))
    # Sums over the studies round differently in other loops, which would move a bound past us.
    slack = 64 * jnp.finfo(v.dtype).eps
    return found._replace(low=found.low * (1 + slack), high=found.high * (1 - slack))


def _grid(points: int, reach: float, dtype: Any) -> Float[np.ndarray, " points"]:
    return (float(jnp.finfo(dtype).eps) ** np.linspace(reach, -reach, points)).astype(dtype)


def _point(function: Any, tau2: Scalar) -> _Point:
    return _Point(tau2, *jax.jvp(lambda t: jnp.asarray(function(t), t.dtype), (tau2,), (tau2,)))


def _examine(at: Callable[[Array], _Point], grid: Float[Array, " n"]) -> Breakpoints:
    # Otherwise the compiler would evaluate the grid itself, and slowly.
    grid = lax.optimization_barrier(grid)
    from_zero = at(jnp.pad(grid, (1, 0)))
    points = _Point(*(array[1:] for array in from_zero))
    left, right = _narrowed(at, points)
    begins, ends = right.finite & ~left.finite, left.finite & ~right.finite
    low = jnp.where(points.finite[0], 0.0, jnp.where(begins, right.tau2, jnp.inf).min())
    high = jnp.where(ends, left.tau2, jnp.inf).min()
    undefined = [
        (edge & (out.value != -jnp.inf)).any() for edge, out in ((begins, left), (ends, right))
    ]
    undefined[0] |= jnp.isinf(low) & (points.value != -jnp.inf).any()

    noise = jnp.finfo(grid.dtype).eps ** 0.5 * (1 + jnp.abs(left.value) + jnp.abs(left.slope))
    jumps = left.finite & right.finite & (jnp.abs(right.value - left.value) > noise)
    has_hole = (points.finite & (grid > high)).any()
    jump = jnp.where(jumps | (ends & has_hole), left.tau2, jnp.inf).min()

    is_turn = _turns(points)
    turns = -_highest(jnp.where(is_turn, -grid, -jnp.inf), TURNS)[0]
    last = jnp.where(is_turn, grid, 0.0).max()
    spacing = grid[1] / grid[0]
    smooth = _is_smooth(points, from_zero.value[0], jnp.log(spacing)) & jnp.isinf(jump)
    return Breakpoints(low, high, jnp.stack(undefined), jump, turns, last, spacing, smooth)


def _is_smooth(points: _Point, at_zero: Scalar, step: Scalar) -> Bool[Array, ""]:
    """Each term of the likelihood's slope in log τ² is at least as large as its derivatives."""
    slope = points.slope
    size = 1 + jnp.abs(slope)
    is_concave = jnp.diff(slope) <= 64 * jnp.finfo(slope.dtype).eps * size[1:]
    bends_slowly = jnp.abs(jnp.diff(slope, 3)) <= THIRD_DERIVATIVE_BOUND * step**3 * size[3:]
    # A cusp at 0, or a weak barrier, can make a maximum beside it that a coarse scan would miss.
    per_unit = slope / points.tau2
    is_level = jnp.abs(per_unit[1] - per_unit[0]) <= step**2 * jnp.abs(per_unit[0])
    is_level &= jnp.isclose(at_zero, points.value[0], 1e-12, 1e-12)
    starts_well = is_level | ((slope[0] >= WEAKEST_BARRIER) & ~(at_zero > points.value[0]))
    return points.finite.all() & is_concave.all() & bends_slowly.all() & starts_well


def _highest(scores: Float[Array, " n"], count: int) -> tuple[Array, Array]:
    """The highest scores and their places. `top_k` would sort them all."""
    index = jnp.arange(len(scores))

    def take(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        place = jnp.where(rest == rest.max(), index, len(index) - 1).min()
        return jnp.where(index == place, -jnp.inf, rest), (rest.max(), place)

    return lax.scan(take, scores, length=count)[1]


def _misfit(left: _Point, right: _Point) -> Array:
    """The change in value that the slopes do not account for."""
    expected = jnp.log(right.tau2 / left.tau2) * (left.slope + right.slope) / 2
    misfit = right.value - left.value - expected
    return jnp.where(jnp.isfinite(misfit), misfit, 0.0)


def _narrowed(at: Callable[[Array], _Point], points: _Point) -> tuple[_Point, _Point]:
    """The cells that may hold a bound or a jump, each halved until its ends are adjacent floats."""
    left, right = (jax.tree.map(lambda a, s=s: a[s], points) for s in (np.s_[:-1], np.s_[1:]))
    # A smooth penalty's misfit changes slowly, and rounding error's is large in many cells.
    spikes = jnp.abs(jnp.diff(jnp.pad(_misfit(left, right), 1, "edge"), 2))
    near = jnp.pad(spikes, 3, "edge")
    around = near[:-6] + near[1:-5] + near[5:-1] + near[6:]
    noise = jnp.finfo(spikes.dtype).eps ** 0.5 * (1 + jnp.abs(left.value))
    scores = jnp.where(spikes > PROMINENCE * around + noise, spikes, 0.0)
    scores = jnp.where(left.finite != right.finite, jnp.inf, scores)
    scores, cells = _highest(scores, SUSPECTS)
    left, right = jax.tree.map(lambda array: array[cells], (left, right))

    def middle(cell: tuple[_Point, _Point]) -> Array:
        return cell[0].tau2 + (cell[1].tau2 - cell[0].tau2) / 2

    def wide(cell: tuple[_Point, _Point]) -> Array:
        return ((cell[0].tau2 < middle(cell)) & (middle(cell) < cell[1].tau2)).any()

    def halve(cell: tuple[_Point, _Point]) -> tuple[_Point, _Point]:
        (left, right), new = cell, at(middle(cell))
        worse = jnp.abs(_misfit(left, new)) > jnp.abs(_misfit(new, right))
        in_first = jnp.where(left.finite != right.finite, left.finite != new.finite, worse)
        return select(in_first, (left, new), (new, right))

    return lax.while_loop(wide, halve, (left, select(scores > 0, right, left)))


def _turns(points: _Point) -> Bool[Array, " n"]:
    """Where the slope changes sign, has a corner, or is extreme in τ² or in log τ².

    Far below the variances the likelihood is linear in τ², and far above them in log τ². There the
    objective can have only one stationary point between two of these.
    """
    slope = jnp.where(points.finite, points.slope, jnp.nan)
    noise = jnp.finfo(slope.dtype).eps ** 0.6 * (1 + jnp.abs(slope))

    def is_extreme(values: Array, noise: Array) -> Array:
        steps = jnp.diff(jnp.pad(values, 1, constant_values=jnp.nan))
        before, after = steps[:-1], steps[1:]
        return (jnp.sign(before) * after <= 0) & (jnp.abs(before - after) > noise)

    beside = jnp.pad(slope, 1, constant_values=jnp.nan)
    crosses = (beside[:-2] * slope < 0) | (beside[2:] * slope < 0)
    return (
        (crosses & (jnp.abs(beside[2:] - beside[:-2]) > noise))
        | is_extreme(slope, noise)
        | is_extreme(slope / points.tau2, noise / points.tau2)
        | is_extreme(jnp.diff(beside, 2), 4 * noise)
    )


def what_stays_zero(
    slope: Scalar, penalty: Penalty, beta: Array | None, tau2: Scalar, v: Array, X: Any
) -> Scalar:
    """The quantity that stays zero as a maximum at τ² > 0 moves, for its derivatives.

    That is the objective's slope, except at a bound or a kink, where it is the margin of the
    comparison that makes it. NaN if there is no such comparison to be seen.
    """
    if not has_own_scale(penalty):
        return slope
    eps = float(jnp.finfo(tau2.dtype).eps)
    margins_at = partial(switches, lambda tau2: penalty(tau2, v, X, beta=beta))
    margins, rates = jax.jvp(margins_at, (tau2,), (tau2,))
    distances = jnp.nan_to_num(jnp.abs(lax.stop_gradient(margins / rates)), nan=jnp.inf)
    switched, at_zero = distances.min() < 10 * eps**0.5, tau2 <= 2 * eps**2 * v.min()
    explained = switched | at_zero | (jnp.abs(tau2 * slope) < eps**0.2)
    held = jnp.where(at_zero, tau2, jnp.where(switched, margins[distances.argmin()], slope))
    return held * jnp.where(explained, 1.0, jnp.nan)

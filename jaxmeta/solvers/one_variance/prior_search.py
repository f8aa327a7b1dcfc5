"""The global maximum of a profile under a user's penalty, whose breakpoints are known.

One pass up log τ² visits each of the penalty's turning points, and crosses the data's range in
steps that shorten wherever the cubic through a step's ends could hide a maximum. Outside that range
it goes straight from one turning point to the next. The highest maxima that it brackets are then
refined, and compared with τ² = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmeta.models.penalties.breakpoints import Breakpoints
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import select
from jaxmeta.numerics.roots import Point, find_root
from jaxmeta.solvers.one_variance.profile import Profile
from jaxmeta.solvers.one_variance.search import Peaks
from jaxmeta.solvers.solution import PEAKS, ranked

# The data's range runs from v_min/BELOW to ABOVE times the larger of v_max and the upper bound.
BELOW, ABOVE = 256.0, 8.0
# Ratios of τ² across one step: the most near the data, the most below them, and the least.
STRIDE, LOW_STRIDE, MIN_STRIDE = 3.0, 16.0, 1.01
# The error of the cubic's slope is at most this, times the step cubed and the slope's terms.
CUBIC_ERROR = 0.01
MAX_STEPS = 10_000


class _Point(NamedTuple):
    tau2: Scalar
    value: Scalar
    slope: Scalar  # in log τ²
    size: Scalar  # the sum of the two terms, of which the slope is the difference

    @property
    def excess(self) -> Scalar:
        return self.slope / (1 + self.size)


class _Bracket(NamedTuple):
    """A maximum between two points. They are the same at a bound."""

    rising: Point
    falling: Point


class _Progress(NamedTuple):
    here: _Point
    stride: Scalar
    brackets: _Bracket
    heights: Peaks
    first: _Point
    done: Bool[Array, ""]
    failed: Bool[Array, ""]
    steps: Int[Array, ""]


def _point(profile: Profile, tau2: Scalar) -> _Point:
    largest = jnp.finfo(tau2.dtype).max ** 0.4  # the slope may be infinite at a bound
    up, down = (jnp.minimum(tau2 * term / 2, largest) for term in profile.slope_terms(tau2))
    return _Point(tau2, profile.value(tau2), up - down, up + down)


def _falls(up: Scalar, down: Scalar) -> Bool[Array, ""]:
    """Clearly, and not as along an asymptote."""
    return up < down * (1 - jnp.finfo(up.dtype).eps ** 0.5)


def keeps_falling(profile: Profile) -> Bool[Array, ""]:
    """Whether a penalty with no scale of its own leaves no maximum past the upper bound."""
    multiples = jnp.asarray([4, 32, 1 / jnp.finfo(profile.v.dtype).eps], profile.v.dtype)
    return _falls(*lax.map(profile.slope_terms, profile.upper_bound() * multiples)).all()


def all_maxima(profile: Profile, breakpoints: Breakpoints) -> Peaks:
    """The highest local maxima, best first, padded with the best. NaN if the search fails."""
    smallest, bound = profile.v.min(), profile.upper_bound()
    eps = float(jnp.finfo(bound.dtype).eps)
    start = jnp.maximum(breakpoints.low, jnp.minimum(smallest * eps**2, breakpoints.turns[0]))
    # Where a formula overflows far from the data, the search simply stops short.
    unusable = jnp.isnan(bound) | (breakpoints.jump < jnp.inf)
    unusable |= breakpoints.undefined[0] & (breakpoints.low > smallest * eps**0.75)
    unusable |= breakpoints.undefined[1] & (breakpoints.high < bound)
    progress = _bracket_maxima(profile, breakpoints, start, bound, unusable)

    def refine(bracket: _Bracket) -> tuple[Scalar, Scalar]:
        (left, rise), (right, fall) = bracket
        ends = Point(jnp.zeros_like(left), rise), Point(jnp.log(right / left), fall)

        def tau2_at(x: Scalar) -> Scalar:
            return jnp.minimum(left * jnp.exp(x), right)

        def excess(x: Scalar) -> Scalar:
            return _point(profile, tau2_at(x)).excess

        root = find_root(excess, *ends, jnp.ones_like(left), left == right)
        tau2 = jnp.where(left == right, left, tau2_at(root))
        return tau2, profile.value(tau2)

    # One more bracket, of no width, gives the value at 0.
    peaks, values = lax.map(refine, jax.tree.map(lambda a: jnp.pad(a, (0, 1)), progress.brackets))
    found, at_zero, first = progress.heights > -jnp.inf, values[-1], progress.first
    failed = progress.failed | ~progress.done | (found & ~jnp.isfinite(values[:-1])).any()

    # The start stands for 0 itself, unless the penalty is lower there or is bounded away from it.
    noise = eps**0.75 * (1 + jnp.abs(at_zero))
    from_zero = (breakpoints.low == 0) | breakpoints.undefined[0]
    replaces = from_zero & (first.slope <= 0) & (at_zero >= first.value - noise)
    counts = (at_zero > -jnp.inf) & (replaces | ~from_zero | (at_zero > first.value + noise))
    has_pole = from_zero & ~replaces & (first.slope < -(eps**0.5))
    values = jnp.where(found & ~(replaces & (peaks[:-1] == start)), values[:-1], -jnp.inf)

    best, heights = jnp.zeros_like(values), jnp.full_like(values, -jnp.inf)
    best, heights = ranked(best, heights, peaks[-1], jnp.where(counts, at_zero, -jnp.inf))
    for i in range(PEAKS):
        best, heights = ranked(best, heights, peaks[i], values[i])
    failed |= has_pole | (at_zero == jnp.inf) | ~jnp.isfinite(heights[0])
    return jnp.where(failed, jnp.nan, jnp.where(heights > -jnp.inf, best, best[0]))


def _bracket_maxima(
    profile: Profile,
    breakpoints: Breakpoints,
    start: Scalar,
    bound: Scalar,
    unusable: Bool[Array, ""],
) -> _Progress:
    smallest, eps = profile.v.min(), float(jnp.finfo(bound.dtype).eps)
    top = ABOVE * jnp.maximum(bound, jnp.where(profile.model.present, profile.v, 0.0).max())
    bounded = (breakpoints.high < jnp.inf) & ~breakpoints.undefined[1]
    far = jnp.maximum(jnp.maximum(top, breakpoints.last), start) / eps
    end = jnp.where(bounded, breakpoints.high, jnp.minimum(breakpoints.high, far))

    def step(progress: _Progress) -> _Progress:
        here, begins = progress.here, progress.steps == 0
        tau2 = here.tau2
        # Past the turns that were kept, every point of the penalty's grid is visited.
        past_turns = (tau2 >= breakpoints.turns[-1]) & (tau2 < breakpoints.last)
        turn = jnp.where(breakpoints.turns > tau2, breakpoints.turns, end).min()
        turn = jnp.minimum(jnp.where(past_turns, tau2 * breakpoints.spacing, turn), end)
        widest = jnp.minimum(STRIDE + smallest / (4 * tau2), LOW_STRIDE)
        below, above = tau2 < smallest / BELOW, (tau2 >= top) & (here.slope < 0)
        stride = jnp.where(tau2 >= top, progress.stride, jnp.minimum(progress.stride, widest))
        target = jnp.where(below, smallest / BELOW, jnp.where(above, end, tau2 * stride))
        there = _point(profile, jnp.where(begins, start, jnp.minimum(target, turn)))

        ratio = there.tau2 / tau2
        clear, height = _cubic(here, there)
        sound = jnp.isfinite(there.value) & ~jnp.isnan(there.slope)
        # Outside the data's range a step ends at the next turn, so it can hide nothing. Along an
        # asymptote the cubic would never be satisfied.
        accepted = sound & (begins | below | (tau2 >= top) | clear | (ratio < MIN_STRIDE))
        at_end = accepted & (there.tau2 >= end)

        # A maximum lies within the step, or at either end of the range.
        inside = accepted & ~begins & (here.slope > 0) & (there.slope <= 0)
        at_edge = jnp.where(there.slope > 0, at_end, accepted & begins)
        right = Point(there.tau2, there.excess)
        bracket = _Bracket(select(inside, Point(tau2, here.excess), right), right)
        height = jnp.where(inside, height, jnp.where(at_edge, there.value, -jnp.inf))
        brackets, heights = ranked(progress.brackets, progress.heights, bracket, height)

        endless = at_end & ~bounded & ~_falls(there.size + there.slope, there.size - there.slope)
        return _Progress(
            select(accepted, there, here),
            jnp.where(accepted, jnp.minimum(stride**2, 1 / eps), jnp.sqrt(ratio)),
            brackets,
            heights,
            select(begins, there, progress.first),
            at_end | (~sound & above),
            endless | (~sound & ~above),
            progress.steps + 1,
        )

    zero = jnp.zeros_like(bound)
    nowhere, blank = _Point(zero, zero - jnp.inf, zero, zero), jnp.zeros(PEAKS, bound.dtype)
    brackets = _Bracket(Point(blank, blank), Point(blank, blank))
    empty = jnp.isinf(start)
    first = _Progress(
        nowhere,
        zero + LOW_STRIDE,
        brackets,
        blank - jnp.inf,
        nowhere,
        empty,
        unusable,
        jnp.int32(0),
    )
    return lax.while_loop(lambda m: ~(m.done | m.failed) & (m.steps < MAX_STEPS), step, first)


def _cubic(left: _Point, right: _Point) -> tuple[Bool[Array, ""], Scalar]:
    """Whether the slope is monotone or clear of zero over a step, and about how high it leads."""
    width = jnp.log((right.tau2 / left.tau2).astype(jnp.float32)).astype(left.tau2.dtype)
    mean, change = (left.slope + right.slope) / 2, right.slope - left.slope
    # At x from 0 to 1 the cubic's slope is left.slope + change·x + bulge·x(1 − x).
    bulge = 6 * ((right.value - left.value) / width - mean)
    noise = 64 * jnp.finfo(width.dtype).eps * jnp.abs(left.value) / width
    bulge = jnp.maximum(jnp.abs(bulge) - noise, 0.0)
    error = CUBIC_ERROR * width**3 * jnp.minimum(left.size, right.size) + bulge * width / 16
    monotone = jnp.abs(change) > bulge + 4 * error
    clearance = jnp.abs(mean) - jnp.abs(change) / 2

    share = jnp.minimum(width, 1.0) / (left.slope - right.slope) / 2
    height = jnp.minimum(left.value + share * left.slope**2, right.value + share * right.slope**2)
    height = jnp.fmax(height, jnp.maximum(left.value, right.value))
    return monotone | (clearance > bulge / 4 + error), height

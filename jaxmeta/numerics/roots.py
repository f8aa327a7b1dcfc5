"""Roots in one unknown: rational interpolation, kept inside a bracket by bisection."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import while_loop, xp

MAX_STEPS = 200
LOCAL = 0.02


class Point(NamedTuple):
    x: Scalar
    f: Scalar


class _State(NamedTuple):
    latest: Point
    previous: Point
    positive: Scalar  # the end of the bracket where f > 0
    negative: Scalar
    proposal: Scalar
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def find_root(
    function: Callable[[Scalar], Scalar],
    positive: Point,
    negative: Point,
    scale: Scalar,
    skip: Bool[Array, ""] | bool = False,
    third: Point | None = None,
) -> Scalar:
    """A zero or a jump of `function` between a point where it is > 0 and one where it is ≤ 0.

    Stops at a step below √ε·(|x| + scale); convergence is superlinear, so the error is far less.
    Returns NaN if the function does. With `skip` the result is arbitrary and costs nothing, so that
    a data set without a bracket does not hold up its batch. A `third` point, from outside the
    bracket, improves the first guess.
    """
    precision = float(xp.finfo(positive.x.dtype).eps) ** 0.5
    negligible = precision * xp.minimum(positive.f, -negative.f)

    def step(state: _State) -> _State:
        new = Point(state.proposal, function(state.proposal))
        positive = xp.where(new.f > 0, new.x, state.positive)
        negative = xp.where(new.f > 0, state.negative, new.x)
        tolerance = precision * (xp.abs(new.x) + scale)

        secant, rational = moves(new, state.latest, state.previous)
        # A short move proves nothing if it comes from a slope measured far away.
        local = xp.abs(new.x - state.latest.x) <= LOCAL * (xp.abs(new.x) + scale)
        short = xp.maximum(xp.abs(secant), xp.abs(rational)) <= tolerance
        settled = short & (local | (xp.abs(new.f) <= negligible))
        inside = (new.x + rational - positive) * xp.sign(new.x + rational - negative)
        # As in Brent's method, moves must shrink over two steps: one slow step is not yet a stall.
        shrinks = xp.abs(rational) < 0.75 * xp.abs(state.latest.x - state.previous.x)
        trusted = (inside < 0) & shrinks
        fallback = xp.where(settled | (new.f == 0), new.x, (positive + negative) / 2)
        proposal = xp.where(trusted, new.x + rational, fallback)

        done = settled | (new.f == 0) | (xp.abs(positive - negative) <= tolerance)
        return _State(
            new,
            state.latest,
            positive,
            negative,
            xp.where(xp.isnan(new.f), xp.nan, proposal),
            done | xp.isnan(new.f),
            state.steps + 1,
        )

    width = negative.x - positive.x
    share = positive.f / (positive.f - negative.f)
    if third is not None:
        curved = moves(positive, negative, third)[1] / width
        share = xp.where((curved > 0) & (curved < 1), curved, share)
    first = positive.x + width * xp.where((share > 0) & (share < 1), share, 0.5)
    start = _State(
        negative,
        positive,
        positive.x,
        negative.x,
        first,
        xp.asarray(skip),
        xp.int32(0),
    )
    return while_loop(lambda s: ~s.done & (s.steps < MAX_STEPS), step, start).proposal


def moves(c: Point, b: Point, a: Point) -> tuple[Scalar, Scalar]:
    """The moves from c to the zero of the line through b and c, and of the hyperbola through all.

    A hyperbola (Jarratt and Nudds) converges at order 1.84 and, unlike a parabola, is exact for a
    ratio of linear functions, which the profile score nearly is.
    """
    slope_b, slope_a = (c.f - b.f) / (c.x - b.x), (c.f - a.f) / (c.x - a.x)
    return -c.f / slope_b, -c.f * (a.f - b.f) / (a.f * slope_b - b.f * slope_a)

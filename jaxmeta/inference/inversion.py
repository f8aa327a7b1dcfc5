"""Confidence limits from any test: walk out from the estimate, then find where it first rejects.

For a ratio test the confidence set is the union, over τ², of intervals centred on γ̂(τ²). Every
piece of the set therefore contains γ̂ at some local maximum in τ². A walk that visits those points
misses no piece, and beyond the last accepted one there is a single crossing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxmeta.inference.distributions import deviate
from jaxmeta.inference.following import HIGHER, Refit, followed
from jaxmeta.inference.question import Question, Test
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.covariance.kinds import regress
from jaxmeta.models.model import Psi
from jaxmeta.models.normal import Normal
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, select, while_loop, xp
from jaxmeta.numerics.roots import Point, find_root
from jaxmeta.solvers.solution import Null
from jaxmeta.tracing.tiles import tiled

# A test that accepts this many standard errors away is taken to accept everywhere.
FARTHEST = 1e15
# An irregular test is walked in shorter steps, and well past its first rejection.
IRREGULAR_PACE = 0.125
# The points tried between the estimate and a rival maximum, when gaps are looked for.
GAP_STEPS = 256.0
MAX_LEAPS = 500


class Limit(NamedTuple):
    """The outer end of a confidence set along a ray."""

    at: Float[Array, "..."]
    gap: Bool[Array, ""]  # a rejected point was seen on the way there
    rivals: Bool[Array, ""]  # the ray passes another local maximum, so a gap may lie unseen


class _Walk(NamedTuple):
    position: Scalar
    inside: Point  # the last accepted point
    outside: Point  # the first rejected point after it; at ∞ while there is none
    gap: Bool[Array, ""]
    failed: Bool[Array, ""]


def invert(
    question: Question, test: Test, alpha: Scalar, direction: Float[Array, " q"], steps: Scalar
) -> Limit:
    """The farthest γ that `test` accepts from γ̂ along `direction`, given in standard errors.

    A walk looks for gaps at `steps` points between γ̂ and the rival maxima; the limit itself does
    not depend on that number.
    """
    rows, model, fit, centre = (
        question.contrast.rows,
        question.model,
        question.fit,
        question.estimate,
    )
    unit, lower, upper, far = question.extent()
    ray = direction * test.inflation * unit

    def distance_to(psi: Psi) -> Scalar:
        beta = tiled(lambda model, psi: model.regression(psi).beta)(model, psi)
        distance = ((rows @ beta - centre) / (test.inflation * unit)) @ direction
        return xp.where(xp.all(psi == fit.psi), 0.0, distance / (direction @ direction))

    def null_at(distance: Scalar) -> Float[Array, " q"]:
        return xp.clip(centre + distance * ray, lower, upper)

    def within(room: Float[Array, " q"]) -> Scalar:
        """The distance at which the first parameter has moved so far."""
        distances = room / xp.abs(ray)
        return xp.where(xp.isnan(distances), xp.inf, distances).min()

    to_bound = within(xp.where(ray < 0, centre - lower, upper - centre))
    end = xp.minimum(xp.minimum(to_bound, within(far)), FARTHEST)

    def excess(distance: Scalar) -> Scalar:
        pvalue = test.at(question.suppose(null_at(distance))).pvalue
        # The likelihood may be undefined at a bound itself, as for a scale of 0.
        pvalue = xp.where(xp.isnan(pvalue) & (distance >= end) & (end < FARTHEST), 0.0, pvalue)
        if test.discrete:  # interpolation would stop anywhere on a level stretch
            return xp.where(pvalue > alpha, -1.0, xp.sign(pvalue + 1))
        return deviate(pvalue) - deviate(alpha)

    has_rivals = question.is_regression and not test.monotone
    landmarks = for_each(distance_to, fit.peaks[1:]) if has_rivals else xp.zeros_like(alpha)[None]
    if test.cutoff and question.is_regression and not question.estimator.involves_beta:
        cutoff = test.cutoff(alpha)

        def is_refuted(limit: Limit, refit: Refit) -> Bool[Array, ""]:
            null = Null(question.contrast, centre + limit.at * ray)
            return xp.isfinite(limit.at) and refit(null).value > fit.value - cutoff / 2 + HIGHER

        leap_out = partial(_leap_out, question, cutoff, ray, landmarks)
        limit = followed(model, question.likelihood, fit, leap_out, is_refuted)
    else:
        start = -1.0 if test.discrete else -deviate(alpha)
        limit = walk_out(excess, start, landmarks, steps, test.irregular, end)
    # Where one parameter meets its bound, the others stop too.
    return limit._replace(at=null_at(xp.minimum(limit.at, to_bound) if len(ray) > 1 else limit.at))


class _Leap(NamedTuple):
    trial: Scalar  # 0 once there is none left
    reached: Scalar  # the farthest point known to be accepted
    gap: Bool[Array, ""]
    leaps: Int[Array, ""]


def _leap_out(
    question: Question,
    cutoff: Scalar,
    ray: Float[Array, " q"],
    landmarks: Float[Array, " n"],
    refit: Refit,
) -> Limit:
    """The largest distance at which the likelihood ratio is within the cut-off.

    With τ² held at a restricted estimate the ratio is a parabola, which touches the true ratio
    there and lies above it elsewhere. A leap to its end passes only accepted points and, like
    Newton's step, squares the error. Where the leaps stop, a farther landmark is a piece apart.
    """
    model, contrast, fit = question.model, question.contrast, question.fit
    centre, tolerance = contrast.rows @ fit.beta, float(xp.finfo(ray.dtype).eps) ** (1 / 3)

    def step(state: _Leap) -> _Leap:
        null = centre + state.trial * ray
        restricted = refit(Null(contrast, null))
        slack = cutoff - xp.maximum(2 * (fit.value - restricted.value), 0.0)
        leap = tiled(_reach)(model, contrast, null, ray, restricted.psi, slack)
        apart = state.trial > state.reached
        rejected = apart & (slack < 0)
        reached = xp.where(rejected, state.reached, state.trial + leap)
        beyond = xp.where(landmarks > xp.maximum(reached, state.trial), landmarks, xp.inf).min()
        onward = ~rejected & (leap > tolerance * reached) & (reached < FARTHEST)
        trial = xp.where(onward, reached, xp.where(beyond < FARTHEST, beyond, 0.0))
        return _Leap(trial, reached, state.gap | (apart & ~rejected), state.leaps + 1)

    first, no = tiled(_reach)(model, contrast, centre, ray, fit.psi, cutoff), xp.asarray(False)
    start = _Leap(first, first, no, xp.int32(0))
    end = while_loop(lambda state: (state.trial > 0) & (state.leaps < MAX_LEAPS), step, start)
    distance = xp.where(end.reached >= FARTHEST, xp.inf, end.reached)
    return Limit(xp.where(end.trial > 0, xp.nan, distance), end.gap, no)


def _reach(
    model: Normal, contrast: Contrast, null: Array, ray: Array, psi: Psi, slack: Scalar
) -> Scalar:
    """How far from `null` along `ray` the residual sum of squares at this τ² gains `slack`."""
    (nuisance, tested), covariance = contrast.split(model.X), model.covariance(psi)
    basis, _, residuals = regress(covariance, nuisance, model.y - tested @ null)
    _, change = basis.project(covariance.decorrelate(tested @ ray))
    bend = xp.sum(basis.w * change**2)
    lowest = xp.sum(basis.w * change * residuals) / bend
    return lowest + xp.sqrt(xp.maximum(lowest**2 + slack / bend, 0.0))


def walk_out(
    excess: Callable[[Scalar], Scalar],
    at_zero: Scalar | float,
    landmarks: Float[Array, " n"],
    steps: Scalar,
    irregular: bool = False,
    end: Scalar | float = FARTHEST,
) -> Limit:
    """The largest distance with excess ≤ 0, visiting each positive landmark; ∞ if that is `end`."""
    last_landmark = landmarks.max()
    pace = IRREGULAR_PACE if irregular else 1.0

    def unfinished(walk: _Walk) -> Bool[Array, ""]:
        horizon = xp.maximum(last_landmark, 2 * walk.inside.x + 2 if irregular else 0.0)
        onward = xp.isinf(walk.outside.x) | (walk.position < horizon)
        return onward & (walk.position < end) & ~walk.failed

    def step(walk: _Walk) -> _Walk:
        x = walk.position
        # The strides lengthen ever faster: with one degree of freedom a limit can be very far.
        stride = pace * xp.maximum(2.0, x * (0.4 + x / 20))
        stride = xp.where(x < last_landmark, xp.minimum(stride, last_landmark / steps), stride)
        x = xp.minimum(x + stride, xp.minimum(xp.where(landmarks > x, landmarks, end).min(), end))
        new = Point(x, excess(x))
        accepted, was_outside = new.f <= 0, xp.isfinite(walk.outside.x)
        inside = select(accepted, new, walk.inside)
        outside = select(accepted, nowhere, select(was_outside, walk.outside, new))
        return _Walk(x, inside, outside, walk.gap | (accepted & was_outside), xp.isnan(new.f))

    zero, no = xp.zeros_like(last_landmark), xp.asarray(False)
    nowhere = Point(zero + xp.inf, zero + xp.inf)
    walk = while_loop(unfinished, step, _Walk(zero, Point(zero, zero + at_zero), nowhere, no, no))
    unbounded = xp.isinf(walk.outside.x)
    root = find_root(excess, walk.outside, walk.inside, zero + 1e-3, unbounded | walk.failed)
    distance = xp.where(walk.failed, xp.nan, xp.where(unbounded, xp.inf, root))
    return Limit(distance, walk.gap, last_landmark > 0)

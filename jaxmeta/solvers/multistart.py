"""The highest maxima of a smooth objective in a box, by Newton's method from each start in turn.

Nothing proves that the highest is among them, as the search over one variance does. Each is a
local maximum to rounding error, and one on the boundary lies exactly there.
"""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import select, while_loop, xp
from jaxmeta.solvers.box_newton import Local, Step, Vector
from jaxmeta.solvers.solution import PEAKS, ranked

FIRST_RADIUS, MAX_RADIUS = 1.0, 2.0
MAX_STEPS = 200
# Powers of the precision ε. A climb has arrived when Newton's step promises less than the first
# (1e-9 in float64), since that step squares the error. One that can no longer rise has arrived if
# it is promised less than the second (1e-5), and has otherwise met a wall or a kink.
ARRIVED, STALLED = 0.575, 0.32


class Objective(Protocol):
    """What the search needs to know, in the objective's own coordinates."""

    @property
    def confirms(self) -> bool:
        """Whether a climb takes one more step after arriving, to tell a maximum from a limit."""

    def around(self, x: Vector) -> Local: ...

    def step(self, x: Vector, local: Local, radius: Scalar, steps: Int[Array, ""]) -> Step: ...

    def peak(self, x: Vector) -> Vector:
        """The form in which a maximum is kept."""

    def is_near(self, peak: Vector, peaks: Float[Array, "n d"], local: Local) -> Bool[Array, " n"]:
        """Whether a climb that aims at `peak` would end at each of `peaks`."""

    def is_astray(self, x: Vector) -> Bool[Array, ""]:
        """Whether a climb is following an objective that has no maximum."""


class Maxima(NamedTuple):
    peaks: Float[Array, "PEAKS d"]  # best first
    heights: Float[Array, " PEAKS"]  # −∞ past the last
    is_limit: Bool[Array, " PEAKS"]  # the objective only levels off there
    unfinished: Scalar  # the greatest height at which a climb gave up
    stopped_at: Vector  # and where
    curvature: Float[Array, "d d"]  # at the last point before the best peak

    @classmethod
    def none(cls, x: Vector) -> "Maxima":
        """Before any has been found, among points like x."""
        lowest, nowhere = (
            xp.full(PEAKS, -xp.inf, x.dtype),
            xp.full((PEAKS, len(x)), xp.nan, x.dtype),
        )
        flat = xp.zeros((len(x), len(x)), x.dtype)
        return cls(nowhere, lowest, xp.zeros(PEAKS, bool), lowest[0], nowhere[0], flat)

    @property
    def found(self) -> Bool[Array, ""]:
        slack = xp.finfo(self.heights.dtype).eps ** 0.45
        return self.heights[0] > self.unfinished - slack

    def with_peak(self, peak: Vector, height: Scalar, is_limit: Bool[Array, ""]) -> "Maxima":
        kept, new = (self.peaks, self.is_limit), (peak, is_limit)
        (peaks, limits), heights = ranked(kept, self.heights, new, height)
        return self._replace(peaks=peaks, heights=heights, is_limit=limits)

    def padded(self) -> Float[Array, "PEAKS d"]:
        """With the best in the places that are left. NaN if the search failed."""
        peaks = xp.where(self.heights[:, None] > -xp.inf, self.peaks, self.peaks[0])
        return xp.where(self.found, peaks, xp.nan)


class _Search(NamedTuple):
    queue: Float[Array, "m d"]  # the starts that are left, and then NaN
    x: Vector
    local: Local  # at x
    step: Step  # from x; its target is NaN once the search is over
    radius: Scalar
    steps: Int[Array, ""]  # of this climb
    maxima: Maxima


def highest_maxima(objective: Objective, starts: Float[Array, "m d"], error: float = 0) -> Maxima:
    """`starts` may end with rows of NaN. `error` bounds that of the values, beyond rounding."""
    x, eps = starts[0], float(xp.finfo(starts.dtype).eps)

    def advance(search: _Search) -> _Search:
        earlier, maxima = search.step.gain, search.maxima
        search, moved = _tried(search, objective.around(search.step.target), error)
        step = objective.step(search.x, search.local, search.radius, search.steps)
        height, astray = search.local.value, objective.is_astray(search.x)
        stalled = ~moved & (step.share * step.gain < eps * (1 + xp.abs(height)))
        arrived = step.gain < eps**ARRIVED
        # Beside a barrier the gains are tiny and grow. Towards a limit they fall, but slowly.
        is_limit = (step.gain > earlier / 100) & (step.gain > eps**ARRIVED / 100) & moved
        if objective.confirms:
            arrived &= (search.steps > 2) & (earlier < eps**ARRIVED) & (step.gain <= earlier)
        arrived = (arrived | (stalled & (step.gain < eps**STALLED))) & ~astray

        peak = objective.peak(step.target)
        as_high = maxima.heights > height - eps**ARRIVED
        known = xp.any(objective.is_near(peak, maxima.peaks, search.local) & as_high)
        known &= step.concave | arrived
        known |= arrived & xp.any(xp.abs(maxima.heights - height) < 10 * eps**ARRIVED)
        stuck = ~xp.isfinite(height + step.gain) | (search.steps >= MAX_STEPS) | stalled | astray

        new_height = xp.where(arrived & ~known & xp.isfinite(height), height, -xp.inf)
        curvature = select(new_height > maxima.heights[0], search.local.curvature, maxima.curvature)
        maxima = maxima._replace(curvature=curvature).with_peak(peak, new_height, is_limit)
        gave_up = ~(arrived | known) & (height > maxima.unfinished)
        ended = search._replace(
            queue=xp.concatenate([search.queue[1:], none.peaks[:1]]),
            step=step._replace(target=search.queue[0]),
            steps=xp.zeros_like(search.steps),
            maxima=select(gave_up, maxima._replace(unfinished=height, stopped_at=peak), maxima),
        )
        return select(arrived | known | stuck, ended, search._replace(step=step))

    none = Maxima.none(x)
    start = _Search(
        xp.concatenate([starts[1:], none.peaks[:1]]),
        x,
        Local(none.unfinished, xp.zeros_like(x), none.curvature),
        Step(x, x[0], x[0], x[0], xp.asarray(False)),
        x[0],
        xp.int32(0),
        none,
    )
    return while_loop(lambda search: ~xp.isnan(search.step.target.sum()), advance, start).maxima


def _tried(search: _Search, local: Local, error: float) -> tuple[_Search, Bool[Array, ""]]:
    """Move to the step's target unless it is lower. A climb's first point is always taken."""
    first, length = search.steps == 0, search.step.length
    eps = xp.finfo(length.dtype).eps
    # The last steps gain less than the rounding error of effects that lie far from 0.
    slack = max(eps**ARRIVED, error)
    is_last = search.step.gain < slack
    rounding = 64 * eps * xp.abs(search.local.value) + xp.where(is_last, slack, 0.0)
    rises = (local.value >= search.local.value - rounding) & xp.isfinite(local.slope.sum())
    taken = first | rises
    widened = xp.where(first, FIRST_RADIUS, xp.clip(2 * length, search.radius, MAX_RADIUS))
    moved = search._replace(
        x=xp.where(taken, search.step.target, search.x),
        local=select(taken, local, search.local),
        radius=xp.where(taken, widened, length / 4),
        steps=search.steps + 1,
    )
    return moved, taken

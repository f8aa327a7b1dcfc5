"""A search that does not stop where a correlation has no effect.

At a variance of 0 the objective is level in the correlation, and may fall with the variance at one
correlation but rise at another. So the search climbs again from such a corner, at other values.
"""

from collections.abc import Callable

from jaxtyping import Array, Float, Int

from jaxmeta.models.covariance.coordinates import Coordinates
from jaxmeta.numerics.backend import select, while_loop, xp
from jaxmeta.solvers.box_newton import Vector
from jaxmeta.solvers.multistart import ARRIVED, Maxima, Objective, highest_maxima

Starts = Float[Array, "m n"]
State = tuple[Starts, Int[Array, ""], Maxima]


def past_corners(
    objective: Objective,
    starts: Starts,
    box: Coordinates | None,
    located: Callable[[Vector], Vector] = lambda peak: peak,
    error: float = 0.0,
) -> Maxima:
    """`highest_maxima`. `located` gives a peak's coordinates, of which the box has the last."""
    if box is None or not any(pattern.pairs for pattern in box.patterns):
        return highest_maxima(objective, starts, error)
    d, slack = len(box.lower), xp.finfo(starts.dtype).eps ** ARRIVED

    # Each trial is a search of its own, or it would be taken for a return to the known corner.
    def search(state: State) -> State:
        queue, trial, best = state
        found = highest_maxima(objective, queue, error)
        is_higher = found.found & (found.heights[0] > best.heights[0] + slack)
        others = best.heights[1:], xp.full(1, -xp.inf, starts.dtype)
        without_corner = best._replace(
            peaks=xp.roll(best.peaks, -1, axis=0),
            heights=xp.concatenate(others),
            is_limit=xp.roll(best.is_limit, -1),
            curvature=found.curvature,
        )
        raised = without_corner.with_peak(found.peaks[0], found.heights[0], found.is_limit[0])
        best = select(trial == 0, found, select(is_higher, raised, best))
        x = located(best.peaks[0])
        start = xp.concatenate([x[:-d], box.restart(x[-d:], trial)])
        return xp.where(xp.arange(len(queue))[:, None] == 0, start, xp.nan), trial + 1, best

    first: State = starts, xp.int32(0), Maxima.none(starts[0])
    return while_loop(lambda state: ~xp.isnan(state[0][0].sum()), search, first)[2]

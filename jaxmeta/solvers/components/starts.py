"""Where a search in several dimensions starts.

Rival maxima mostly lie along one ridge, on which one variance stands in for another, and their
heights can differ by less than any grid resolves. So besides a grid's own maxima, each end of the
region where it is nearly highest is a start: a climb from there meets the outermost maximum first.
"""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.covariance.structure import Components
from jaxmeta.numerics.backend import for_each, xp
from jaxmeta.numerics.linalg import for_each_column

# Points on each axis of a grid, and the most starts, by dimension.
GRIDS = {1: (16, 4), 2: (9, 6), 3: (6, 10)}
# In more dimensions the starts are the best points of a fixed sample: its size, and their number.
SAMPLE_LEVELS, SAMPLE, SHORT_SAMPLE = 6, (256, 12), (24, 3)
# With more effects in a block, variances alone seldom have rival maxima and get the short sample.
MAX_SAMPLED_BLOCK = 128
# A model with a larger dense block has a few points with equal variances, and one start.
MAX_SCANNED_BLOCK = 400
# A point is nearly highest if it is within this much of the grid's top.
NEARLY_HIGHEST = 0.5


class Scan(NamedTuple):
    levels: Float[np.ndarray, " levels"]  # the values of each coordinate, between 0 and 1
    points: Int[np.ndarray, "n d"]  # as places among those
    starts: int
    is_grid: bool = False


def scan_for(structure: Components) -> Scan:
    block = structure.largest_block
    is_large = block > MAX_SCANNED_BLOCK or structure.levels is not None
    is_short = block > MAX_SAMPLED_BLOCK and not structure.has_correlations
    return _scan(structure.count, is_large, SHORT_SAMPLE if is_short else SAMPLE)


@cache
def _scan(d: int, is_large: bool, sample: tuple[int, int]) -> Scan:
    if is_large:
        return Scan(np.array([0.2, 0.4, 0.6, 0.8]), np.outer(range(4), np.ones(d, int)), 1)
    if d in GRIDS:
        side, starts = GRIDS[d]
        return Scan(
            np.linspace(0, 1, side), np.array(list(product(range(side), repeat=d))), starts, True
        )
    points = np.random.default_rng(0).integers(SAMPLE_LEVELS, size=(sample[0], d))
    points = np.vstack([points, np.outer(range(SAMPLE_LEVELS), np.ones(d, int))])
    return Scan(np.linspace(0, 1, SAMPLE_LEVELS), np.unique(points, axis=0), sample[1])


def best_starts(
    values: Float[Array, " n"], points: Float[Array, "n d"], scan: Scan
) -> Float[Array, "m d"]:
    """The points of a scan to climb from, highest first, and then NaN."""
    d, values = points.shape[1], xp.where(xp.isfinite(values), values, -xp.inf)
    if scan.is_grid:
        values = xp.where(_promising(values, scan.points), values, -xp.inf)

    def take(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, values = state
        best = _first_highest(values)
        point = xp.where(best.any(), xp.sum(xp.where(best[:, None], points, 0.0), axis=0), xp.nan)
        return xp.concatenate([chosen[1:], point[None]]), xp.where(best, -xp.inf, values)

    return for_each_column(scan.starts, take, (xp.zeros((scan.starts, d), values.dtype), values))[0]


def _promising(values: Float[Array, " n"], points: Int[np.ndarray, "n d"]) -> Bool[Array, " n"]:
    d = points.shape[1]
    grid = values.reshape((GRIDS[d][0],) * d)
    is_top, is_crest, lifted = xp.ones_like(grid, bool), xp.zeros_like(grid, bool), grid
    for axis in range(d):
        below, above = (_neighbours(grid, axis, side) for side in (-1, 1))
        # On a level stretch, as along a held coordinate, only the first point counts.
        crest = (grid > below) & (grid >= above)
        is_top, is_crest = is_top & crest, is_crest | crest
        # A ridge may run between the grid's lines: take the vertex of a parabola across it.
        lift = (above - below) ** 2 / (8 * (2 * grid - above - below))
        lifted = lifted + xp.where(crest & xp.isfinite(lift), xp.minimum(lift, 4.0), 0.0)
    is_high = ((is_crest | (d == 1)) & (lifted > grid.max() - NEARLY_HIGHEST)).ravel()
    directions = np.vstack([2 * np.eye(d) - 1, -np.ones(d)])
    ends = for_each(
        lambda far: _first_highest(xp.where(is_high, far, -xp.inf)), directions @ points.T
    )
    return is_top.ravel() | ends.any(axis=0)


def _neighbours(grid: Float[Array, "..."], axis: int, side: int) -> Float[Array, "..."]:
    """Each point's neighbour on one side, or −∞ past the edge."""
    lines = xp.moveaxis(grid, axis, 0)
    edge = xp.full_like(lines[:1], -xp.inf)
    return xp.moveaxis(
        xp.concatenate([edge, lines[:-1]] if side < 0 else [lines[1:], edge]), 0, axis
    )


def _first_highest(values: Float[Array, " n"]) -> Bool[Array, " n"]:
    """A mask, since `argmax` does not vectorise. It is empty if all are −∞."""
    index = np.arange(len(values), dtype=np.int32)
    return index == xp.where((values == values.max()) & (values > -xp.inf), index, len(index)).min()

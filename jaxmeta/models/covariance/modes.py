"""A prior's modes may lie between the points of any grid on the data's scale, so they join it."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.models.covariance.coordinates import Coordinates
from jaxmeta.models.covariance.structure import Psi
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, xp

# Where modes are looked for, in log(variance/unit).
SPACING = 0.5
GRID = np.arange(-25, 25, SPACING)

Points = Float[Array, "n d"]


def at_modes(box: Coordinates, prior: Callable[[Psi], Scalar], points: Points) -> Points:
    """Along each variance, each mode of the prior takes the place of the nearest coordinate."""
    grid, middle = xp.asarray(GRID, points.dtype), (box.first + box.last) / 2

    def along(axis: Bool[Array, " d"]) -> Float[Array, " n"]:
        values = for_each(
            lambda t: prior(box.at(xp.where(axis, xp.logaddexp(0.0, t), middle))[0]), grid
        )
        heights, own = values[1:-1], xp.sum(axis * points, axis=1)
        rise, fall = heights - values[:-2], heights - values[2:]
        noise = xp.finfo(points.dtype).eps ** 0.5 * (1 + xp.abs(heights))
        is_mode = (rise > 0) & (fall >= 0) & (rise + fall > noise)
        vertices = grid[1:-1] + SPACING / 2 * xp.nan_to_num((rise - fall) / (rise + fall))
        modes = xp.logaddexp(0.0, vertices)
        distances = xp.abs(own[:, None] - modes)
        heights = xp.where(is_mode & (distances == distances.min(axis=0)), heights, -xp.inf)
        highest = heights.max(axis=1)
        chosen = xp.where(heights == highest[:, None], modes, 0.0).max(axis=1)
        return xp.where(highest > -xp.inf, chosen, own)

    variances = sum(pattern.variances for pattern in box.patterns)
    moved = for_each(along, xp.eye(variances, len(middle), dtype=bool)).T
    return xp.where(box.lower < box.upper, xp.hstack([moved, points[:, variances:]]), points)

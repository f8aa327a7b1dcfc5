"""Fixed points that fill a cube, for a search to start from."""

import numpy as np
from jaxtyping import Float

DIAGONAL_POINTS = 5


def spread_points(count: int, d: int) -> Float[np.ndarray, "count d"]:
    """Some along the unit cube's diagonal, then a Latin hypercube; in one dimension, a grid."""
    if d == 1:
        return np.linspace(0, 1, count)[:, None]
    rng, levels = np.random.default_rng(0), np.linspace(0, 1, count - DIAGONAL_POINTS)
    diagonal = np.outer(np.linspace(0, 1, DIAGONAL_POINTS)[::-1], np.ones(d))
    return np.vstack([diagonal, np.column_stack([rng.permutation(levels) for _ in range(d)])])

"""Which parameters are tested."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int


class Contrast(NamedTuple):
    """The tested parameters γ = rows·β, as the last q coefficients of the design X·basis.

    A contrast that tests a component has all of θ in the place of β.
    """

    rows: Float[Array, "q p"]
    basis: Float[Array, "p p"]
    order: Int[Array, " p"]  # the entry of β that each coefficient of that design stands in for

    def split(self, X: Float[Array, "K p"]) -> tuple[Float[Array, "K p-q"], Float[Array, "K q"]]:
        """The nuisance columns and the tested columns."""
        design, free = X @ self.basis, len(self.basis) - len(self.rows)
        return design[:, :free], design[:, free:]


def contrast_of(positions: Sequence[int], p: int) -> Contrast:
    identity = np.eye(p)
    order = np.array([*(j for j in range(p) if j not in positions), *positions], np.int32)
    return Contrast._make((identity[list(positions)], identity[:, order], order))


def contrast_along(rows: Float[np.ndarray, "*q p"], se: Float[np.ndarray, " p"]) -> Contrast:
    """Each independent row as a coefficient, in place of the one that adds most to its error."""
    rows, pivots = np.atleast_2d(rows), list[int]()
    left, change = rows * se, np.eye(len(se))
    for j in range(len(rows)):
        pivots.append(pivot := int(np.argmax(np.abs(left[j]))))
        left = left - np.outer(left[:, pivot] / left[j, pivot], left[j])
    change[pivots] = rows
    _, permutation, order = contrast_of(pivots, len(se))
    return Contrast._make((rows, np.linalg.solve(change, permutation), order))

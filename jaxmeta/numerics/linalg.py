"""Linear algebra on small matrices, in plain array operations.

LAPACK calls under `vmap` run one matrix at a time and can deadlock XLA's CPU thread pool, so our
own code makes none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.backend import is_host, xp

State = TypeVar("State")

# Unrolled code is faster, but its compile time grows with the size.
MAX_UNROLLED = 4


def for_each_column(size: Any, step: Callable[[Any, State], State], state: State) -> State:
    """Apply `step(column, state)` to each column in turn. Their number may be traced."""
    if not is_host() and (not isinstance(size, int) or size > MAX_UNROLLED):
        return jax.lax.fori_loop(0, size, step, state)
    for column in range(size):
        state = step(column, state)
    return state


def gram(X: Float[Array, "K p"], w: Float[Array, " K"]) -> Float[Array, "p p"]:
    """XᵀWX for W = diag(w)."""
    return X.T @ (w[:, None] * X)


class Eliminated(NamedTuple):
    """What `eliminate` leaves."""

    factors: Float[Array, "m n"]  # U, with L's multipliers below the diagonal
    right: Float[Array, "m r"]  # after the same row operations
    exchanges: Int[Array, " steps"]  # the row that each step brought up

    @property
    def pivots(self) -> Float[Array, " steps"]:
        m, n = self.factors.shape
        return xp.where(xp.eye(m, n, dtype=bool), self.factors, 0.0).sum(axis=int(m <= n))


def eliminate(
    matrix: Float[Array, "m n"],
    right: Float[Array, "m r"] | None = None,
    *,
    upwards: bool = False,
    exchange: bool = False,
) -> Eliminated:
    """Gaussian elimination, which takes `right` to L⁻¹·right.

    `upwards` clears each column above its pivot too, as Gauss–Jordan does. `exchange` is partial
    pivoting, and moves the rows of `right` without combining them.
    """
    m, n = matrix.shape
    rows, columns = xp.arange(m, dtype=xp.int32)[:, None], xp.arange(n)

    def step(k: Any, state: Eliminated) -> Eliminated:
        factors, right, exchanges = state
        if exchange:
            size = xp.where(rows >= k, xp.abs(factors[:, k][:, None]), -1.0)
            best = xp.where(size < size.max(), m - 1, xp.maximum(rows, k)).min().astype(xp.int32)

            def swap(array: Array) -> Array:
                best_row = xp.where(rows == best, array, 0).sum(0, dtype=array.dtype)
                return xp.where(rows == k, best_row, xp.where(rows == best, array[k], array))

            factors, right = swap(factors), swap(right)
            exchanges = xp.where(rows[:n, 0] == k, best, exchanges)
        cleared = rows != k if upwards else rows > k
        multipliers = factors[:, k][:, None] / xp.where(factors[k, k] == 0, 1.0, factors[k, k])
        reduced = xp.where(columns == k, multipliers, factors - multipliers * factors[k])
        right = right if exchange else xp.where(cleared, right - multipliers * right[k], right)
        return Eliminated(xp.where(cleared & (columns >= k), reduced, factors), right, exchanges)

    start = Eliminated(matrix, matrix[:, :0] if right is None else right, rows[:n, 0])
    return for_each_column(min(m if upwards else m - 1, n), step, start)


def inverse_and_pivots(
    matrix: Float[Array, "p p"],
) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
    """Without row exchanges, which suits a matrix that is close to positive definite."""
    done = eliminate(matrix, xp.eye(len(matrix), dtype=matrix.dtype), upwards=True)
    return done.right / done.pivots[:, None], done.pivots


def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The inverse of a positive definite matrix."""
    return inverse_and_pivots(matrix)[0]


def logdet(matrix: Float[Array, "p p"]) -> Float[Array, ""]:
    """The log-determinant of a positive definite matrix."""
    return xp.log(eliminate(matrix).pivots).sum()


def checked_inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """NaN unless the matrix is positive definite by more than rounding error, in any units."""
    inverted, pivots = inverse_and_pivots(matrix)
    least = xp.finfo(matrix.dtype).eps ** 0.75 * xp.abs(xp.diag(matrix))
    return xp.where(xp.all(pivots > least), inverted, xp.nan)

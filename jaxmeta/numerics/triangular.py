"""The inverse Cholesky factors of a stack of symmetric matrices, real or complex.

Compiled code makes no LAPACK call: small matrices are eliminated column by column, and larger ones
are halved, which leaves nearly all the work to matrix products. The host calls LAPACK.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Array, Inexact

from jaxmeta.numerics.backend import is_host, lapack, xp
from jaxmeta.numerics.linalg import for_each_column

MAX_ELIMINATED = 64
# NumPy takes a whole stack in one call, but has no triangular inverse.
MAX_STACKED = 16

Stack = Inexact[Array, "... n n"]


def inverse_root(matrices: Stack) -> Stack:
    """The lower triangular T with T·A·Tᵀ = I. NaN for a real A that is not positive definite."""
    if is_host() and np.isrealobj(matrices):
        with suppress(np.linalg.LinAlgError):
            return _by_lapack(matrices)
    half = matrices.shape[-1] // 2
    if matrices.shape[-1] <= MAX_ELIMINATED:
        return _eliminated(matrices)
    top = inverse_root(matrices[..., :half, :half])
    below = matrices[..., half:, :half] @ top.mT
    bottom = inverse_root(matrices[..., half:, half:] - below @ below.mT)
    return xp.block([[top, xp.zeros_like(below.mT)], [-bottom @ (below @ top), bottom]])


def _by_lapack(matrices: Any) -> Any:
    if matrices.shape[-1] <= MAX_STACKED:
        return np.tril(np.linalg.inv(np.linalg.cholesky(matrices)))
    roots = np.empty(matrices.shape)
    for at in np.ndindex(matrices.shape[:-2]):
        factor, failed = lapack.dpotrf(matrices[at].T, lower=True)
        roots[at] = np.nan if failed else lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return roots


def _eliminated(matrices: Stack) -> Stack:
    size = matrices.shape[-1]
    index = xp.arange(size)

    # Row k holds the finished part of T to the left of the pivot, and A's remainder to its right.
    def step(k: Any, rows: Stack) -> Stack:
        row, here = rows[..., k, :], index == k
        slopes = xp.where(index > k, row / rows[..., k, k][..., None], 0.0)
        cleared = xp.where(here & (index > k)[:, None], 0.0, rows)
        return cleared - slopes[..., :, None] * xp.where(here, 1.0, row)[..., None, :]

    rows = for_each_column(size - 1, step, matrices)
    pivots = xp.diagonal(rows, axis1=-2, axis2=-1)
    return (xp.tril(rows, -1) + xp.eye(size, dtype=rows.dtype)) / xp.sqrt(pivots)[..., None]

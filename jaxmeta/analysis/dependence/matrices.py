"""The known matrices that a user passes: the sampling covariance, and groups' correlations."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.analysis.dependence.partitions import largest, linked
from jaxmeta.analysis.dependence.planning import MAX_BLOCK, entries_of, layout_of
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.messages import some
from jaxmeta.data import Studies
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError
from jaxmeta.numerics.triangular import inverse_root
from jaxmeta.runtime.host import run_on_host

# V's diagonal may differ from the variances by this share, as when one of them was rounded.
ROUNDING = 1e-3
ASYMMETRY = 1e-6
# An error that the others determine to within this share of its variance makes V singular.
SINGULAR = 1e-10


def _as_sparse(covariance: Any) -> Any:
    """A matrix, dense or sparse, or a list of the blocks along its diagonal."""
    from scipy import sparse

    def numbers(part: Any) -> Any:
        return part if sparse.issparse(part) else as_numbers("covariance", part)

    is_list = isinstance(covariance, list | tuple) or getattr(covariance, "ndim", 0) == 3
    parts = list(map(numbers, covariance)) if is_list else []
    if all(part.ndim == 1 for part in parts):  # if any, they are the rows of one matrix
        blocks = [numbers(covariance)]
    else:
        blocks = [part if part.ndim > 1 else np.atleast_2d(part) for part in parts]
    for place, block in enumerate(blocks):
        if block.ndim != 2 or block.shape[0] != block.shape[1]:
            which = f"Block {place + 1} of covariance" if len(blocks) > 1 else "covariance"
            raise InputError(
                f"{which} has shape {block.shape}. Give a square matrix with a row for each "
                "effect, or a list of the square blocks along its diagonal."
            )
    first, rest = sparse.csr_array(blocks[0], dtype=float), blocks[1:]
    return sparse.block_diag([first, *rest], "csr", float) if rest else first


def variances_in(covariance: Any) -> Float[np.ndarray, " K"] | None:
    """V's diagonal, if it is given as a matrix."""
    is_matrix = covariance is not None and not isinstance(covariance, Mapping)
    return _as_sparse(covariance).diagonal() if is_matrix else None


def sampling_correlation(covariance: Any, studies: Studies) -> tuple[Float[np.ndarray, " K"], Any]:
    """V among the fitted rows, as its diagonal and a sparse correlation matrix."""
    V, k, labels = _as_sparse(covariance), len(studies.y), np.array(studies.labels, object)
    given = studies.rows_read or k
    if V.shape[0] not in (given, k):
        raise InputError(
            f"covariance is {V.shape[0]:,} × {V.shape[0]:,}, but the data have {given:,} rows. "
            "Give it a row and a column for each, in their order, even for those left out."
        )
    V = V if V.shape[0] == k else V[studies.positions][:, studies.positions]
    entries, v = V.tocoo(), V.diagonal()
    for at in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        pair = f"{labels[entries.row[at]]} and {labels[entries.col[at]]}"
        raise InputError(f"covariance has {entries.data[at]} for studies {pair}. Give a number.")
    for row in np.flatnonzero(~np.isclose(v, studies.v, ROUNDING, 0))[:1]:
        shuffled = np.allclose(np.sort(v), np.sort(studies.v), ROUNDING, 0)
        raise InputError(
            f"The diagonal of covariance must be the sampling variances, but it has {v[row]:g} for "
            f"study {labels[row]}, whose variance is {studies.v[row]:g}. "
            + ("It is in another order than the rows. " if shuffled else "")
            + "Its rows, or its blocks laid end to end, must follow the order of the data."
        )
    entries.data = entries.data / (np.sqrt(v[entries.row]) * np.sqrt(v[entries.col]))
    skew = (entries - entries.T).tocoo()
    for at in np.flatnonzero(np.abs(skew.data) > ASYMMETRY)[:1]:
        pair = f"{labels[skew.row[at]]} and {labels[skew.col[at]]}"
        raise InputError(f"covariance is not symmetric: its two entries for studies {pair} differ.")
    correlation = ((entries + entries.T) / 2).tocsr()
    check_definite(correlation, labels)
    return v, correlation


def check_definite(correlation: Any, labels: np.ndarray) -> None:
    for rows, filled, *_ in layout_of(linked(correlation), None).buckets:
        both = filled[:, :, None] & filled[:, None, :]
        stack = np.where(both, entries_of(correlation, np.asarray(rows)), np.eye(rows.shape[1]))
        roots = np.diagonal(run_on_host(inverse_root, stack), axis1=1, axis2=2)
        for block in np.flatnonzero(~(roots < SINGULAR**-0.5).all(axis=1))[:1]:
            raise InputError(
                "covariance is not positive definite in its block for studies "
                f"{some(labels[rows[block][filled[block]]].tolist())}. Its covariances imply a "
                "correlation of 1 or more, or that one effect is a sum of others. Check them."
            )


def checked_rho(rho: Any, clusters: pd.Categorical) -> float:
    if isinstance(rho, bool) or not isinstance(rho, Real) or not -1 < float(rho) < 1:
        raise InputError(f"{option('rho')} must be above -1 and below 1, such as 0.6, not {rho!r}.")
    most = largest(clusters.codes)
    if 1 + (most - 1) * float(rho) < SINGULAR:
        raise InputError(
            f"With rho = {rho:g} the sampling covariance is not positive definite: a study has "
            f"{most:,} effects, so rho must be above {-1 / (most - 1):.4g}."
        )
    return float(rho)


def relation_among(
    matrix: Any, levels: pd.Index, name: str, notes: list[str]
) -> Float[np.ndarray, "m m"]:
    """The known correlations of these levels of a grouping, in their order. It may add a note."""
    subject = f"The correlation matrix for {quoted(name)}"
    if not isinstance(matrix, pd.DataFrame):
        raise InputError(f"{subject} must be a DataFrame whose index and columns name its levels.")
    if len(levels) > MAX_BLOCK:
        raise InputError(f"{subject} would have {len(levels):,} rows; the limit is {MAX_BLOCK:,}.")
    columns = pd.Index(map(as_text, matrix.columns))
    unnamed = isinstance(matrix.index, pd.RangeIndex) and len(matrix) == len(columns)
    rows = columns if unnamed else pd.Index(map(as_text, matrix.index))
    for labels in (rows, columns):
        if labels.has_duplicates:
            raise InputError(f"{subject} lists {listed(labels[labels.duplicated()])} twice.")
        if len(absent := levels.difference(labels, sort=False)):
            raise InputError(
                f"{subject} has no row and column for {listed(absent)}. Add them, or leave those "
                f"effects out. It has {listed(labels, 4)}."
            )
    chosen = matrix.iloc[rows.get_indexer(levels), columns.get_indexer(levels)]
    R = as_numbers(subject, chosen).astype(float)
    variances = np.diag(R)
    if (variances > 0).all() and (np.abs(variances - 1) > ROUNDING).any():
        R = R / np.sqrt(np.outer(variances, variances))
        notes.append(
            f"The matrix for {quoted(name)} does not have 1 on its diagonal. It was taken as a "
            "covariance, and scaled to a correlation."
        )
    for faulty, fault in (
        (~np.isfinite(R), "has no number"),
        (np.abs(R - R.T) > ASYMMETRY, "is not symmetric"),
        (np.diag(variances <= 0), "must be positive on its diagonal, and is not"),
    ):
        for i, j in np.argwhere(faulty)[:1]:
            raise InputError(f"{subject} {fault} at {quoted(levels[i])}, {quoted(levels[j])}.")
    R = (R + R.T) / 2
    try:
        np.linalg.cholesky(R + 1e-8 * np.eye(len(R)))
    except np.linalg.LinAlgError:
        raise InputError(
            f"{subject} is not positive semi-definite, so no random effects can have those "
            "correlations. Check its entries, and that they were not rounded too far."
        ) from None
    return R

"""From the arrays that a user passes for a batch to `Rows`, and what is wrong with any row."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis.inputs.arrays import as_numbers, check_alignment, term_names
from jaxmeta.analysis.inputs.checks import check_fittable
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.data import Studies, check_model_size
from jaxmeta.errors import InputError
from jaxmeta.runtime.rows import Rows


def batch_arrays(
    y: ArrayLike, v: ArrayLike, X: ArrayLike | None, least_df: int
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The three arrays and the terms' names. The shapes and what all rows share are checked."""
    effects, variances = as_numbers("y", y), as_numbers("v", v)
    if effects.ndim != 2 or not len(effects):
        raise InputError(
            f"y must have shape (N, K), a row for each data set, not {effects.shape}. For one "
            "data set, use fit."
        )
    size, k = effects.shape
    design = np.ones((k, 1)) if X is None else as_numbers("X", X)
    if variances.shape not in ((size, k), (k,)):
        raise InputError(
            f"y has shape {effects.shape}, so v must have shape {(size, k)} or {(k,)}, not "
            f"{variances.shape}."
        )
    if design.shape[:-1] not in ((size, k), (k,)) or not design.shape[-1]:
        raise InputError(
            f"y has shape {effects.shape}, so X must have shape ({k}, p) or ({size}, {k}, p), not "
            f"{design.shape}."
        )
    check_model_size(k, design.shape[-1])
    terms = term_names(X, design)
    _check_shared(variances, design, terms, least_df)
    return {"y": effects, "v": variances, "X": design}, terms


def rows_of(spec: Specification, arrays: dict[str, np.ndarray]) -> Rows:
    varying = {
        name: array for name, array in arrays.items() if array.ndim == 3 - (name in ("y", "v"))
    }
    first = (
        (array[0] if name in varying else array).astype(float) for name, array in arrays.items()
    )
    return Rows(spec.build(*first), varying)


def check_batch_alignment(y: Any, v: Any, X: Any, **labels: Any) -> None:
    """Along both axes. An index that only counts from 0 is pandas' default, and names nothing."""

    def named(**given: Any) -> dict[str, Any]:
        indexed = {n: a for n, a in given.items() if isinstance(a, pd.Series | pd.DataFrame)}
        return {n: a for n, a in indexed.items() if not a.index.equals(pd.RangeIndex(len(a)))}

    if isinstance(v, pd.DataFrame):
        check_alignment("data sets", **named(y=y, v=v))
    y, v = (a.iloc[:0].T if isinstance(a, pd.DataFrame) else a for a in (y, v))
    check_alignment(**named(y=y, v=v, X=X), **labels)


def _check_shared(
    v: np.ndarray, X: Float[np.ndarray, "... K p"], terms: tuple[str, ...], least_df: int
) -> None:
    """What would spoil every row is an error, not a batch of NaN."""
    k, p = X.shape[-2:]
    design = X.astype(float) if X.ndim == 2 else np.eye(k, p)
    variances = v.astype(float) if v.ndim == 1 else np.ones(k)
    kept = np.flatnonzero(~(np.isnan(variances) | np.isnan(design).any(axis=1)) | (X.ndim == 3))
    variances = np.where(np.isnan(variances), 1.0, variances)
    labels = tuple(str(i + 1) for i in kept)
    shared = Studies(np.zeros(len(kept)), variances[kept], design[kept], labels, terms)
    check_fittable(shared, kept, least_df)

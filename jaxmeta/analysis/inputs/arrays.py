"""From the arrays that a user passes to `Studies`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxmeta.analysis.inputs.checks import checked
from jaxmeta.analysis.messages import some
from jaxmeta.data import LeftOut, Studies, check_model_size
from jaxmeta.errors import InputError
from jaxmeta.tracing.programs import refuse_tracers


def as_numbers(name: str, values: Any) -> np.ndarray:
    """A real array with NaN for what is missing. Arrays that are already real are not copied."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            values = (
                values.astype(object).where(values.notna(), np.nan) if _boxed(values) else values
            )
        elif isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array if array.dtype.kind in "fiub" and array.itemsize <= 8 else array.astype(float)
    except (TypeError, ValueError) as error:
        refuse_tracers(values)
        raise InputError(
            f"{name} must be an array of real numbers ({error}). For text or categories, use "
            "fit_table."
        ) from None


def _boxed(values: pd.DataFrame | pd.Series) -> bool:
    """Whether pandas may mark a missing value with something other than NaN."""
    dtypes = values.dtypes if isinstance(values, pd.DataFrame) else [values.dtype]
    return any(not isinstance(dtype, np.dtype) or dtype.kind == "O" for dtype in dtypes)


def term_names(X: Any, design: Float[np.ndarray, "... p"]) -> tuple[str, ...]:
    """A DataFrame's column names; otherwise Intercept for a column of ones, and x1, x2, …."""
    if isinstance(X, pd.Series) and X.name is not None:
        return (str(X.name),)
    if isinstance(X, pd.DataFrame):
        names = tuple(map(str, X.columns))
        if len(set(names)) < len(names):
            raise InputError(f"The columns of X need distinct names, not {some(names)}.")
        return names
    rows = design if design.ndim == 2 else design[0]
    ones = np.flatnonzero(((rows == 1) | np.isnan(rows)).all(axis=0))[:1]
    return tuple("Intercept" if j in ones else f"x{j}" for j in range(design.shape[-1]))


def studies_from_arrays(
    y: ArrayLike, v: ArrayLike, X: ArrayLike | None = None, designs: Mapping[str, Any] | None = None
) -> Studies:
    """The complete cases, checked. A warning names each study that is left out.

    `designs` are any others that the model has, in which a NaN also leaves a study out.
    """
    effects, variances = (as_numbers(*pair).astype(float) for pair in (("y", y), ("v", v)))
    for name, array in (("y", effects), ("v", variances)):
        if array.ndim != 1:
            raise InputError(
                f"{name} must have one value a study, but its shape is {array.shape}. For many "
                "data sets at once, use fit_batch."
            )
    design = np.ones((len(effects), 1)) if X is None else as_numbers("X", X).astype(float)
    design = design[:, None] if design.ndim == 1 else design
    if design.ndim != 2 or not design.shape[1]:
        raise InputError(
            f"X must have a row a study and at least one column, but its shape is {design.shape}."
        )
    for name, array in (("v", variances), ("X", design)):
        if len(array) != len(effects):
            raise InputError(
                f"y has length {len(effects)} but {name} has length {len(array)}. Give each "
                "study one entry in both."
            )
    check_model_size(*design.shape)
    check_alignment(y=y, v=v, X=X)

    labels = [str(i + 1) for i in range(len(effects))]
    if isinstance(y, pd.Series) and not y.index.equals(pd.RangeIndex(len(y))):
        labels = [str(label) for label in y.index]
    missing = {"y": np.isnan(effects), "v": np.isnan(variances), "X": np.isnan(design).any(axis=1)}
    missing |= {name: np.isnan(other).any(axis=1) for name, other in (designs or {}).items()}
    kept = ~np.any(list(missing.values()), axis=0)
    left_out = tuple(
        LeftOut(labels[i], " and ".join(f"{n}[{i}]" for n in missing if missing[n][i]) + " missing")
        for i in np.flatnonzero(~kept)
    )
    studies = Studies(
        effects[kept],
        variances[kept],
        design[kept],
        tuple(labels[i] for i in np.flatnonzero(kept)),
        term_names(X, design),
        left_out=left_out,
        positions=np.flatnonzero(kept),
        rows_read=len(kept),
    )
    return checked(studies, positions=np.flatnonzero(kept))


def check_alignment(what: str = "studies", /, **arguments: Any) -> None:
    """Studies are matched by position, so the same labels in another order are a mistake."""
    for name in [name for name, given in arguments.items() if isinstance(given, Mapping)]:
        arguments |= {f"{name}[{key!r}]": part for key, part in arguments[name].items()}
    indexes = {n: a.index for n, a in arguments.items() if isinstance(a, pd.Series | pd.DataFrame)}
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        if not index.equals(indexes[first]) and set(index) == set(indexes[first]):
            raise InputError(
                f"{first} and {name} list the same {what} in different orders. Reindex one of "
                "them, or pass plain arrays."
            )


def design_rows(
    new: Any,
    terms: tuple[str, ...],
    intercepts: Bool[np.ndarray, " p"],
    encode: Callable[[Any], np.ndarray] | None = None,
) -> tuple[Float[np.ndarray, "n p"], pd.Index | None]:
    """Rows of X from a user's moderator values, and their index if they have one."""
    index = new.index if isinstance(new, pd.DataFrame) else None
    if isinstance(new, pd.Series) and new.index.inferred_type == "string":
        new = new.to_dict()
    if isinstance(new, pd.DataFrame | Mapping):
        new = encode(new) if encode else _by_term(new, terms)
    rows = np.atleast_2d(as_numbers("new", new).astype(float))
    if rows.ndim != 2 or rows.shape[1] != len(terms) or not len(rows):
        raise InputError(
            f"new must have rows of {len(terms)} values ({', '.join(terms)}), not shape "
            f"{rows.shape}. Or give the moderators by name."
        )
    if not np.isfinite(rows).all():
        row = np.isfinite(rows).all(axis=1).argmin()
        raise InputError(f"Row {row} of new has a missing or infinite value. Give a number.")
    # Two values of one moderator look like one row of X. A 0 is allowed: it gives a contrast.
    intercept = rows[:, intercepts]
    if not np.isin(intercept, (0, 1)).all():
        raise InputError(
            f"new is read as rows of X ({', '.join(terms)}), so the intercept's value must be "
            "1. Or give the moderators by name."
        )
    return rows, index


def _by_term(new: pd.DataFrame | Mapping[str, Any], terms: tuple[str, ...]) -> np.ndarray:
    given = {"Intercept": 1.0, **{str(name): new[name] for name in new}}
    if absent := [term for term in terms if term not in given]:
        raise InputError(f"new has no values for {', '.join(absent)}. Give one for each term.")
    columns = [np.atleast_1d(as_numbers(term, given[term])) for term in terms]
    # Columns that the mean does not use still say how many points there are.
    lengths = {np.size(values) for values in given.values()} - {1}
    if len(lengths) > 1:
        raise InputError(
            "The columns of new differ in length. Give each the same number of values."
        )
    return np.column_stack([np.broadcast_to(column, max(lengths, default=1)) for column in columns])

"""The values behind a grouping's labels, where they are times, doses or sizes."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.data import Studies
from jaxmeta.data.messages import quoted
from jaxmeta.errors import InputError


def numbers_in(studies: Studies, name: str) -> Float[np.ndarray, " K"] | None:
    """None unless every label is a number. A table knows its own decimal mark."""
    column = pd.Series(studies.groups[name]) if studies.table is None else studies.column(name)
    values = pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float)
    return values if np.isfinite(values).all() else None


def required_numbers(studies: Studies, name: str, subject: str) -> Float[np.ndarray, " K"]:
    if (values := numbers_in(studies, name)) is None:
        raise InputError(f"{subject} needs a number in every row of {quoted(name)}.")
    return values

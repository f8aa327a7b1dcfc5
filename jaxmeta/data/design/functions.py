"""What a formula may call beside formulaic's own transforms, most of it as in R."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.text import as_text


@stateful_transform
def _relevel(values: Any, ref: Any, _state: dict[str, Any]) -> pd.Series:
    """A factor with `ref` as its first level."""
    factor = pd.Series(getattr(values, "__wrapped__", values)).astype("category")
    if not _state:
        levels = {as_text(level): level for level in factor.cat.categories}
        if as_text(ref) not in levels:
            raise ValueError(f"{quoted(ref)} is not one of the levels {listed(levels)}")
        _state["levels"] = [levels.pop(as_text(ref)), *levels.values()]
    return factor.cat.set_categories(_state["levels"])


def _spline(basis: Callable[..., Any]) -> Callable[..., Any]:
    """A free basis sums to 1, so like a factor it must give up a column beside an intercept."""

    def spline(*arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        columns = basis(*arguments, _state=_state, **options)
        return FactorValues(columns, spans_intercept=_state["constraints"] is None, drop_field=1)

    return stateful_transform(spline)


FUNCTIONS = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "min": lambda *values: np.hstack(values).min(),
    "max": lambda *values: np.hstack(values).max(),
    "c": lambda *values: list(values),
    "relevel": _relevel,
    "cr": _spline(TRANSFORMS["cr"]),
    "cc": _spline(TRANSFORMS["cc"]),
}

"""Tables of polars and Arrow, as DataFrames."""

from typing import Any

import numpy as np
import pandas as pd


def as_frame(source: Any) -> pd.DataFrame | None:
    """None if the source is no table."""
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "column_names") and hasattr(source, "to_pandas"):
        return source.to_pandas()  # pyarrow's own way keeps the order of categories
    is_arrow = any(hasattr(source, method) for method in ("__arrow_c_stream__", "collect_schema"))
    if not is_arrow or hasattr(source, "dtype"):  # which a single column has
        return None
    import polars as pl

    return from_polars(
        source.collect() if isinstance(source, pl.LazyFrame) else pl.DataFrame(source)
    )


def from_polars(table: Any) -> pd.DataFrame:
    """Polars' own conversion needs pyarrow."""
    import polars as pl

    columns: dict[str, Any] = {}
    for series in table:
        if series.dtype.is_integer() or series.dtype.is_float():
            values = series.to_numpy()
            columns[series.name] = as_typed(values) if values.dtype == np.float32 else values
        elif series.dtype == pl.Enum:
            columns[series.name] = pd.Categorical(series.to_list(), list(series.dtype.categories))
        elif not series.dtype.is_nested():
            columns[series.name] = np.array(series.to_list(), dtype=object)
    return pd.DataFrame(columns)


def as_typed(values: np.ndarray) -> np.ndarray:
    """Single precision holds 0.26 as 0.2599999905; its shortest digits are what was typed."""
    return values.astype(np.float32).astype(str).astype(np.float64)

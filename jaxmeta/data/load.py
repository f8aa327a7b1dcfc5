"""From a table to studies that are ready to fit."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.names import find_column
from jaxmeta.data.studies import Studies


def load_studies(
    source: Any,
    *,
    effect: str | None = None,
    variance: str | None = None,
    moderators: Any = None,
    **options: Any,
) -> Studies:
    """Read a DataFrame or a clean CSV file with an effect and a variance for each study."""
    if any(value not in (None, False, 0.95) for value in options.values()):
        raise NotImplementedError(f"Not supported yet: {', '.join(options)}")
    table = source
    if not isinstance(source, pd.DataFrame):
        table = pd.read_csv(source, float_precision="round_trip")
    y = table[find_column(effect or "yi", list(table))].to_numpy(float)
    v = table[find_column(variance or "vi", list(table))].to_numpy(float)
    X, terms = np.ones((len(table), 1)), ("Intercept",)
    if moderators:
        from formulaic import model_matrix

        formula = moderators if isinstance(moderators, str) else " + ".join(moderators)
        matrix = model_matrix(formula, table, context={}, na_action="raise")
        X, terms = matrix.to_numpy(float), tuple(matrix.columns)
    return Studies(y, v, X, tuple(str(row + 1) for row in range(len(y))), terms, table=table)

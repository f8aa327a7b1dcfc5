"""Named results. After `fit_batch` each number is an array with a value for each data set."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

# A float after `fit`, and an array of shape (N,) after `fit_batch`.
Number = Any


def plain(array: np.ndarray) -> Number:
    return array if np.ndim(array) else float(array)


@dataclass(frozen=True)
class TestResult:
    """A test of `terms` = `null`.

    `statistic` is on the χ² scale, except that it is r* for `skovgaard`, γ̂ − null for
    `double-resampling`, and F where there is a `residual_df` for its denominator. `df` is the
    number of coefficients tested. `pvalue_error` is the Monte Carlo standard error of `pvalue`: 0
    unless the statistic simulates. `log_pvalue` is the natural logarithm of `pvalue`, for those too
    small for a float. `one_cluster` marks a `robust` test that rests on one cluster.
    """

    __test__ = False

    name: str
    terms: tuple[str, ...]
    null: tuple[float, ...]
    alternative: str
    statistic: Number
    df: int
    pvalue: Number
    pvalue_error: Number
    log_pvalue: Number = None
    residual_df: Number = None
    one_cluster: Any = None


@dataclass(frozen=True)
class Heterogeneity:
    """τ̂² with its limits, I² in percent, H², and Cochran's Q with its test.

    `r2` is the percentage of τ² that the moderators explain. It is None without moderators, after
    a fixed-effect fit, and for a batch.

    For dependent effects `tau2` and `i2` are totals, `lower` and `upper` are None, and `components`
    has each component's `estimate`, its profile limits `lower` and `upper`, and a variance's `i2`.
    """

    tau2: Number
    lower: Number
    upper: Number
    i2: Number
    h2: Number
    q: Number
    df: Number
    pvalue: Number
    r2: Number = None
    components: pd.DataFrame | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Intervals:
    """Confidence limits, with a column for each term.

    `gap` marks a confidence set that is not one interval; the limits are then its outer ends.
    The errors are Monte Carlo standard errors, 0 unless the statistic simulates.
    """

    terms: tuple[str, ...]
    lower: Float[np.ndarray, "*N p"]
    upper: Float[np.ndarray, "*N p"]
    gap: Bool[np.ndarray, "*N p"]
    lower_error: Float[np.ndarray, "*N p"]
    upper_error: Float[np.ndarray, "*N p"]

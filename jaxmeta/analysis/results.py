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

    Attributes:
        name: The statistic's name.
        terms: The coefficients tested.
        null: Their values under the null hypothesis.
        alternative: "two-sided", "greater" or "less".
        statistic: On the χ² scale, except that it is r* for "skovgaard", γ̂ − null for
            "double-resampling", and F where there is a `residual_df`.
        df: The number of coefficients tested.
        pvalue: The p-value.
        pvalue_error: Its Monte Carlo standard error, which is 0 unless the statistic simulates.
        log_pvalue: Its natural logarithm, for p-values too small for a float.
        residual_df: The denominator's degrees of freedom, for an F statistic.
        one_cluster: Whether a "robust" test rests on one cluster.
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
    """How much the true effects differ.

    Attributes:
        tau2: τ̂², which for dependent effects is a total.
        lower: Its lower limit, or None for dependent effects.
        upper: Its upper limit, likewise.
        i2: I² in percent, which for dependent effects is a total.
        h2: H².
        q: Cochran's Q.
        df: The degrees of freedom of Q.
        pvalue: The p-value of Q.
        r2: The percentage of τ² that the moderators explain. It is None without moderators or an
            intercept; for a fixed-effect fit, a multivariate model or a batch; and under a penalty
            of your own that does not apply to an intercept alone.
        components: For dependent effects, each component's `estimate`, its profile limits `lower`
            and `upper`, and a variance's `i2`.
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

    Attributes:
        terms: The columns' names.
        lower: The lower limits.
        upper: The upper limits.
        gap: Marks a confidence set that is not one interval; the limits are then its outer ends.
        lower_error: The Monte Carlo standard error of `lower`, 0 unless the statistic simulates.
        upper_error: That of `upper`.
    """

    terms: tuple[str, ...]
    lower: Float[np.ndarray, "*N p"]
    upper: Float[np.ndarray, "*N p"]
    gap: Bool[np.ndarray, "*N p"]
    lower_error: Float[np.ndarray, "*N p"]
    upper_error: Float[np.ndarray, "*N p"]

"""All that a simulation measures about τ²: on the device, and then as columns of the table."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.inference.components import component_ratio
from jaxmeta.inference.distributions import chi2_tail
from jaxmeta.inference.question import Question
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.simulation.tally import (
    Counted,
    Estimate,
    Tally,
    histogram,
    mean,
    median,
    root_mean,
    share,
)
from jaxmeta.tracing.tiles import tiled

INTERVALS = ("q-profile", "profile")


def covers(interval: str, question: Question, truth: Scalar, alpha: Scalar) -> Bool[Array, ""]:
    """Whether the interval of `Fit.heterogeneity` holds the truth, from the test there."""
    model = question.model
    if interval == "profile":
        ratio = tiled(component_ratio)(model, question.likelihood, question.fit, np.int32(0), truth)
        return chi2_tail(ratio, 1) >= alpha
    tail = chi2_tail(tiled(lambda model, tau2: model.regression(tau2).q)(model, truth), model.df)
    # However small Q is, the interval still holds 0.
    return (tail >= alpha / 2) & ((tail <= 1 - alpha / 2) | (truth == 0))


def tally(
    estimates: Float[Array, " n"], covered: Any, counted: Counted, truth: Scalar, unit: Scalar
) -> Tally:
    error = (estimates - truth) / unit
    found = {
        "tau2_below": counted.count(error < 0),
        "tau2_sums": counted.sums(error, error**2, error**4),
        "tau2_bins": histogram(estimates, counted.kept, unit),
    }
    return found if covered is None else found | {"tau2_covered": counted.count(covered)}


def columns(tally: Tally, n: float, truth: float, unit: float) -> dict[str, Estimate]:
    errors, squares, fourths = tally["tau2_sums"]
    middle, middle_error = median(tally["tau2_bins"], unit)
    found = {
        "tau2_bias": mean(errors, squares, n, unit),
        "tau2_median_bias": (middle - truth, middle_error),
        "tau2_rmse": root_mean(squares, fourths, n, unit),
        "tau2_zeros": share(tally["tau2_bins"][0], n),
        "tau2_below": share(tally["tau2_below"], n),
    }
    if "tau2_covered" in tally:
        found["tau2_coverage"] = share(tally["tau2_covered"], n)
    return found

"""What the moderators of a meta-regression explain, taken together."""

import numpy as np

from jaxmeta.analysis import testing
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.review.refitting import redesigned


def slopes_of(fit: Analysis) -> list[int]:
    """Every coefficient but the intercept."""
    X = fit.studies.X
    return np.flatnonzero((X[0] != X).any(axis=0)).tolist()


def has_r_squared(fit: Analysis) -> bool:
    has_both = 0 < len(slopes_of(fit)) < len(fit.terms)  # moderators, and an intercept
    return fit.estimator.estimates_tau2 and fit.spec.has_r_squared and has_both


def r_squared(fit: Analysis) -> float | None:
    """100·max(0, 1 − τ̂²/τ̂₀²), with τ̂₀² from an intercept alone."""
    if not has_r_squared(fit):
        return None
    try:
        total = redesigned(fit, np.ones((len(fit.studies.y), 1)), ("Intercept",)).tau2
    except Exception:
        if not fit.estimator.own:
            raise
        return None  # a user's penalty may have been written for this design alone
    return 100 * max(0.0, 1 - fit.tau2 / total) if total > 0 else 0.0


def test_together(fit: Analysis, positions: list[int], choices: Choices) -> TestResult:
    return testing.test(fit, positions, 0.0, testing.jointly(fit, len(positions), choices))


def test_of_moderators(fit: Analysis, choices: Choices) -> TestResult | None:
    """That every coefficient but the intercept is 0."""
    slopes = slopes_of(fit)
    return test_together(fit, slopes, choices) if slopes else None

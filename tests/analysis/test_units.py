"""Results do not depend on the units of the data, or on the caller's JAX settings."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.inference.estimators import ESTIMATORS
from jaxmeta.inference.statistics import STATISTICS
from tests import oracle

DRAWS = 1999
y, v, X = oracle.regression(1, 9, 2, tau2=0.3)
# The effects' scale and shift, the covariate's shift, and the columns' scales.
UNITS = {
    "large effects": (1e8, 0, 0, [1, 1]),
    "small effects": (1e-8, 0, 0, [1, 1]),
    "shifted effects": (1, 1e5, 0, [1, 1]),
    "uncentred year": (1, 0, 2000, [1, 1]),
    "wild covariates": (1, 0, 0, [1e-9, 1e9]),
}


def converted(units, method="mpl"):
    """The fit in other units, and what they multiply the slope and τ² by."""
    scale, shift, year, columns = UNITS[units]
    fit = jm.fit(scale * y + shift, scale**2 * v, np.add(X, [0, year]) * columns, method)
    return fit, scale / columns[1], scale**2


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("method", [name for name in ESTIMATORS if name not in ("mh", "peto")])
def test_fits(units, method):
    def figures(fit, slope=1, square=1):
        spread = fit.heterogeneity()
        variances = np.array([fit.tau2, spread.lower, spread.upper]) / square
        return [fit.beta.iloc[1] / slope, fit.se.iloc[1] / slope, spread.i2, spread.q, *variances]

    assert_allclose(figures(*converted(units, method)), figures(jm.fit(y, v, X, method)), rtol=1e-6)


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.optimised
def test_tests_and_intervals(statistic):
    def figures(fit, slope=1, square=1):
        limits = fit.confint(statistic=statistic, terms=1, draws=DRAWS).iloc[0, :2] / slope
        return [*limits, fit.test(1, 0.5 * slope, statistic, draws=DRAWS).pvalue]

    expected = figures(jm.fit(y, v, X))
    for units in UNITS:
        assert_allclose(figures(*converted(units)), expected, rtol=1e-6, err_msg=units)


@pytest.mark.parametrize("units", UNITS)
def test_profile_limits_for_tau2(units):
    fit, _, square = converted(units)
    found, expected = (each.heterogeneity(interval="profile") for each in (fit, jm.fit(y, v, X)))
    assert_allclose(
        [found.lower / square, found.upper / square], [expected.lower, expected.upper], 1e-6
    )


def test_predictions_at_an_uncentred_year():
    found = converted("uncentred year")[0].predict({"x1": [1999, 2001.5]})
    assert_allclose(found, jm.fit(y, v, X).predict({"x1": [-1, 1.5]}), rtol=1e-6)


def test_results_are_float64_and_jax_settings_stay_the_callers():
    expected = oracle.maximise(y, v, X).value
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        before = dict(jax.config.values)
        fit = jm.fit(y, v, X)
        limits = fit.confint()
        assert dict(jax.config.values) == before
    assert jax.numpy.ones(1).dtype == np.float32
    assert limits.lower.dtype == np.float64
    assert_allclose(fit.objective, expected, rtol=1e-12)

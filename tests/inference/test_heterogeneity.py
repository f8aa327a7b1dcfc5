import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from tests import oracle


@pytest.mark.parametrize(("k", "level"), [(3, 0.8), (12, 0.99)])
def test_q_profile_with_equal_variances_is_the_chi_squared_interval(k, level):
    y, _, X = oracle.regression(3, k, 2, tau2=50.0)
    spread = jm.fit(y, np.full(k, 0.01), X).heterogeneity(level)
    expected = np.linalg.lstsq(X, y)[1] / stats.chi2.interval(level, k - 2)[::-1] - 0.01
    assert_allclose([spread.lower, spread.upper], expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["mpl", "boundary-avoiding"])
def test_profile_limits_and_curve_match_brute_force(method):
    y, v, X = oracle.regression(0, 12, 2, tau2=0.5)
    fit, penalty = jm.fit(y, v, X, method), oracle.PENALTIES[method]

    def ratio(tau2):
        best = oracle.maximise(y, v, X, penalty).value
        return 2 * (best - oracle.profile(np.array(tau2), y, v, X, penalty)[0])

    spread, curve = fit.heterogeneity(0.9, "profile"), fit.profile("tau2")
    assert spread.lower < fit.tau2 < spread.upper < curve.value.max()
    assert_allclose(ratio([spread.lower, spread.upper]), stats.chi2.ppf(0.9, 1), rtol=1e-8)
    assert_allclose(curve.statistic, ratio(curve.value), atol=1e-9)


@pytest.mark.parametrize("interval", ["q-profile", "profile"])
def test_the_lower_limit_is_exactly_zero_when_zero_is_accepted(interval):
    spread = jm.fit(*oracle.regression(1, 5, 2, tau2=0.0)).heterogeneity(interval=interval)
    assert spread.lower == 0 < spread.upper < np.inf


def test_a_profile_set_with_a_gap_gives_its_outer_ends():
    y, v, X = np.array([2.915, -4.113, 1.313]), np.array([0.00038, 5.0, 1.6]), np.ones((3, 1))
    grid = np.append(0, np.geomspace(1e-6, 1e3, 20_000))
    heights = oracle.profile(grid, y, v, X, oracle.ml)[0]
    accepted = 2 * (heights.max() - heights) <= stats.chi2.ppf(0.95, 1)
    assert np.diff(accepted).sum() == 3
    with pytest.warns(jm.AnalysisWarning, match="tau2 has a gap"):
        spread = jm.fit(y, v, method="ml").heterogeneity(interval="profile")
    assert_allclose([spread.lower, spread.upper], grid[accepted][[0, -1]], rtol=2e-3)

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests import oracle

y, v, X = oracle.regression(0, 13, 2, tau2=0.2)


@pytest.mark.parametrize("solver", ["autodiff", "lbfgs", "alternating"])
@pytest.mark.parametrize("scale", [1.0, 0.1])
def test_other_solvers_reach_the_same_fit(solver, scale):
    fit, best = jm.fit(scale * y, v, X, solver=solver), oracle.maximise(scale * y, v, X)
    assert (best.tau2 == 0) == (scale < 1)
    assert_allclose([fit.tau2, *fit.beta], [best.tau2, *best.beta], rtol=1e-6)
    assert_allclose(fit.cov, oracle.covariance(best.tau2, v, X), rtol=1e-6)


def test_the_trace_climbs_from_the_fixed_effect_fit():
    fit = jm.fit(y, v, X, solver="alternating")
    trace = fit.trace()
    assert list(trace) == ["Intercept", "x1", "tau2", "objective"]
    assert_allclose(trace.iloc[0, :2], oracle.least_squares(0.0, y, v, X), rtol=1e-10)
    assert_allclose(trace.iloc[1, :2], oracle.least_squares(trace.tau2[1], y, v, X), rtol=1e-10)
    assert_allclose(trace.iloc[-1], [*fit.beta, fit.tau2, fit.objective], rtol=1e-8)
    assert (np.diff(trace.objective) > -1e-12).all()


def test_a_solver_that_stops_at_a_lower_maximum_is_reported():
    # Four precise studies agree, which holds the climb at 0; the others disagree.
    effects = np.append(np.zeros(4), 4.0 * (-1) ** np.arange(9))
    variances = np.append(np.full(4, 1e-3), np.ones(9))
    best = oracle.maximise(effects, variances, X)
    with pytest.warns(jm.AnalysisWarning, match=f"local maximum.*global one is at {best.tau2:.4g}"):
        assert jm.fit(effects, variances, X, solver="alternating").tau2 == 0

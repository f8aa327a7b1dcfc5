import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.inference.bartlett import bartlett_factor
from jaxmeta.models.contrast import contrast_of
from jaxmeta.models.random_effects import RandomEffects
from tests import oracle


def factor(fit, term):
    return fit.test(term, 1.0, "lr").statistic / fit.test(term, 1.0, "bartlett").statistic


@pytest.mark.parametrize(("k", "p"), [(3, 2), (7, 2), (16, 2)])
def test_equal_variances_have_a_closed_form(k, p):
    y, _, X = oracle.regression(0, k, p)
    assert_allclose(factor(jm.fit(y, np.full(k, 0.05), X), -1), 1 + (2 * p + 1) / (2 * k), 1e-12)


@pytest.mark.parametrize("term", [0, 1])
def test_factor_matches_dense_matrices_at_the_ml_fit(term):
    y, v, X = oracle.regression(0, 12, 2)
    expected = oracle.bartlett_factor(oracle.maximise(y, v, X, oracle.ml).tau2, v, X, term)
    assert_allclose(factor(jm.fit(y, v, X), term), expected, rtol=1e-7)


def test_factor_is_the_simulated_mean_of_the_ratio(x64):
    k, p, tau2, replicates = 150, 3, 0.05, 60_000
    rng = np.random.default_rng(0)
    v = np.geomspace(0.002, 2, k)
    X = np.column_stack([np.ones(k), rng.normal(size=k), rng.normal(size=k) + 2 * (v < 0.02)])
    y = rng.normal(0, np.sqrt(v + tau2), (replicates, k))
    ratios = oracle.ratios_on_grid(y, v, X, 2, np.geomspace(0.01, 0.15, 60), oracle.ml)

    # With τ² known the statistic is exactly χ²₁. Subtracting it leaves little noise.
    cov = oracle.covariance(tau2, v, X)
    excess = ratios - (y / (v + tau2) @ X @ cov[2]) ** 2 / cov[2, 2]
    error = excess.std() / np.sqrt(replicates)
    predicted = jax.jit(bartlett_factor)(RandomEffects(y[0], v, X), contrast_of([2], p), tau2) - 1
    # The formula leaves out terms of the order of (B − 1)².
    assert abs(excess.mean() - predicted) < 3 * error + predicted**2
    assert excess.mean() - (2 * p + 1) / (2 * k) > 10 * error

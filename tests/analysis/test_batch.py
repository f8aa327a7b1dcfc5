"""A row of a batch is the single fit of that row."""

from operator import attrgetter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.runtime.policy import chunk_rows
from tests import oracle

K, DRAWS = 13, 1999
_, v, X = oracle.regression(0, K, 2)

pytestmark = pytest.mark.usefixtures("compiled_batches")


def ragged(n, seed=0):
    """Rows with τ² from 0 up, of which every other lacks some studies."""
    rng = np.random.default_rng(seed)
    y = rng.normal(X @ [0.3, 0.3], np.sqrt(v + np.linspace(0, 0.5, n)[:, None]))
    y[1::2, 4:][rng.random((n // 2, K - 4)) < 0.5] = np.nan
    return y


def spread_of(fit):
    names = "tau2", "lower", "upper", "i2", "h2", "q", "df", "pvalue"
    return attrgetter(*names)(fit.heterogeneity())


def singles(y, v=v, X=X, method="mpl"):
    rows = zip(y, np.broadcast_to(v, y.shape), np.broadcast_to(X, (*y.shape, 2)), strict=True)
    for row in rows:
        kept = ~np.isnan(np.column_stack(row)).any(axis=1)
        yield jm.fit(*(array[kept] for array in row), method)


@pytest.mark.parametrize("method", ["mpl", "ml", "dl"])
def test_fits(method):
    y = ragged(30)
    batch = jm.fit_batch(y, v, X, method)
    assert 0 < np.mean(batch.tau2 == 0) < 1
    for name in ("tau2", "beta", "se", "cov"):
        expected = [getattr(fit, name) for fit in singles(y, method=method)]
        assert_allclose(getattr(batch, name), expected, rtol=1e-8)


@pytest.mark.parametrize("statistic", ["plr", "wald", "knapp-hartung", "bartlett", "skovgaard"])
def test_tests(statistic):
    y = ragged(12)
    found = jm.fit_batch(y, v, X).test("x1", 0.1, statistic, "greater")
    expected = [fit.test("x1", 0.1, statistic, "greater").pvalue for fit in singles(y)]
    assert_allclose(found.pvalue, expected, rtol=1e-7)


def test_simulated_tests_use_the_single_fits_draws():
    y, statistic = ragged(5)[::2], "double-resampling"
    y[1, -4:] = np.nan
    found = jm.fit_batch(y, v, X).test(1, 0.1, statistic, draws=DRAWS, seed=3)
    expected = [fit.test(1, 0.1, statistic, draws=DRAWS, seed=3).pvalue for fit in singles(y)]
    assert_allclose(found.pvalue, expected, rtol=1e-9)


def test_intervals_and_heterogeneity():
    y = ragged(12)
    batch = jm.fit_batch(y, v, X)
    limits = batch.confint(0.9)
    expected = [fit.confint(0.9) for fit in singles(y)]
    assert_allclose(np.stack([limits.lower, limits.upper], axis=-1), expected, rtol=1e-7)
    expected = [spread_of(fit) for fit in singles(y)]
    assert_allclose(np.transpose(spread_of(batch)), expected, rtol=1e-7)


def test_a_gap_is_marked_in_its_row_alone():
    variances = np.append([31e-5, 0.067, 49e-5, 0.0027, 51e-5, 0.27], np.ones(K - 6))
    y = np.full((3, K), np.nan)
    y[:, :6] = np.outer([0.1, 1, 5], [0.011, 0.975, 0.032, -0.035, 0.019, 1.142])
    limits = jm.fit_batch(y, variances).confint()
    sets = [oracle.confidence_set(row[:6], variances[:6], np.ones((6, 1)), 0) for row in y]
    assert limits.gap[:, 0].tolist() == [len(s) > 1 for s in sets] == [False, True, False]
    expected = [(pieces.min(), pieces.max()) for pieces in sets]
    assert_allclose(np.c_[limits.lower, limits.upper], expected, rtol=1e-5)


def test_rows_that_cannot_be_fitted_spoil_no_other():
    y, rng = ragged(9), np.random.default_rng(1)
    vs, Xs = v * rng.uniform(0.5, 2, (9, K)), X * rng.uniform(0.5, 2, (9, K, 2))
    vs[0, 3] = Xs[8, 5, 1] = np.nan
    vs[1, 0], vs[2, 0], vs[3, 0], y[4, 0], y[5, 2:], y[6] = -1, 0, np.inf, np.inf, np.nan, np.nan
    Xs[7, :, 1] = 2 * Xs[7, :, 0]
    with pytest.warns(jm.AnalysisWarning, match=r"7 of 9 rows.*Row 1:.*study 1 has v\[0\] = -1"):
        batch = jm.fit_batch(y, vs, Xs)
    assert np.flatnonzero(batch.converged).tolist() == [0, 8]
    assert np.isnan(np.c_[batch.tau2, batch.beta, batch.se][1:8]).all()
    expected = [fit.beta for fit in singles(y[::8], vs[::8], Xs[::8])]
    assert_allclose(batch.beta[::8], expected, rtol=1e-8)


def test_an_unfitted_row_has_nan_for_every_later_result():
    y = ragged(3)
    y[1, 2:] = np.nan
    with pytest.warns(jm.AnalysisWarning, match="Row 1: Too few studies"):
        batch = jm.fit_batch(y, v, X)
    tests = [batch.test(1, 0, name, "less").pvalue for name in ("plr", "wald", "skovgaard")]
    results = np.column_stack([*tests, batch.confint().lower, *spread_of(batch)])
    assert np.isnan(results[1]).all()
    assert np.isfinite(results[::2]).all()


def test_knapp_hartung_names_the_row_that_fits_exactly():
    y = ragged(3)
    y[2] = 0.4
    with pytest.warns(jm.AnalysisWarning, match="exactly in 1 rows, first row 2"):
        jm.fit_batch(y, v, X).test(1, statistic="knapp-hartung")


@pytest.mark.optimised
def test_a_new_length_compiles_nothing_and_keeps_the_order(compilations):
    y = ragged(7)
    small = jm.fit_batch(y, v, X)
    pvalues = small.test(1).pvalue
    compilations.clear()
    copies = 5 * chunk_rows(K, 2) // 7 + 1
    large = jm.fit_batch(np.tile(y, (copies, 1)), v, X)
    assert_allclose(large.test(1).pvalue, np.tile(pvalues, copies), rtol=1e-9)
    assert_allclose(jm.fit_batch(y[:1].astype(np.float32), v, X).beta, small.beta[:1], rtol=1e-5)
    assert not compilations


def test_data_changed_after_the_fit_are_refused():
    y = ragged(3)
    batch = jm.fit_batch(y, v, X)
    y[0, 0] += 1
    with pytest.raises(jm.InputError, match="has changed since the batch was fitted"):
        batch.test(1)

"""Fits and ratio tests against brute force and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from tests import oracle


@pytest.mark.parametrize("method", oracle.PENALTIES)
@pytest.mark.parametrize(("seed", "k", "tau2"), [(0, 12, 0.2), (1, 5, 0.0), (2, 3, 1.0)])
def test_fit_and_ratio_match_brute_force(method, seed, k, tau2):
    y, v, X = oracle.regression(seed, k, 2, tau2)
    fit, penalty = jm.fit(y, v, X, method), oracle.PENALTIES[method]
    best = oracle.maximise(y, v, X, penalty)
    assert_allclose([fit.tau2, *fit.beta], [best.tau2, *best.beta], rtol=1e-6)
    assert_allclose(fit.objective, best.value, rtol=1e-10)
    assert_allclose(fit.cov, oracle.covariance(fit.tau2, v, X), rtol=1e-10)
    for term, null in [(0, -0.4), (1, 1.5)]:
        ratio, test = oracle.ratio(y, v, X, {term: null}, penalty), fit.test(term, null)
        assert_allclose([test.statistic, test.pvalue], [ratio, stats.chi2.sf(ratio, 1)], rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "divisor"), [("ml", 10), ("mpl", 8), ("median", 8 - 2 / 3), ("dl", 8), ("pm", 8)]
)
def test_equal_variances_give_the_residual_mean_square(method, divisor):
    y, _, X = oracle.regression(3, 10, 2, tau2=2.0)
    rss = np.linalg.lstsq(X, y)[1][0]
    assert_allclose(jm.fit(y, np.full(10, 0.1), X, method).tau2, rss / divisor - 0.1, rtol=1e-10)


def test_lr_rests_on_ml_whatever_the_fit():
    y, v, X = oracle.regression(0, 12, 2)
    expected = oracle.ratio(y, v, X, {1: 0.0}, oracle.ml)
    for method in ("mpl", "dl"):
        assert_allclose(jm.fit(y, v, X, method).test(1, 0, "lr").statistic, expected, rtol=1e-9)


@pytest.mark.parametrize(("p", "fixed"), [(3, {2: 0.1, 0: 0.6}), (2, {0: 0.0, 1: 0.2})])
def test_joint_ratio_pairs_each_term_with_its_null(p, fixed):
    y, v, X = oracle.regression(4, 12, p)
    test, ratio = jm.fit(y, v, X).test([*fixed], [*fixed.values()]), oracle.ratio(y, v, X, fixed)
    assert_allclose([test.statistic, test.pvalue], [ratio, stats.chi2.sf(ratio, 2)], rtol=1e-9)


def test_joint_region_surrounds_the_estimate_on_the_ratio_contour():
    y, v, X = oracle.regression(4, 12, 3)
    fit = jm.fit(y, v, X)
    region = fit.region(["x2", "Intercept"], level=0.9, points=8)
    ratios = [oracle.ratio(y, v, X, {2: a, 0: b}) for a, b in region.to_numpy()]
    assert_allclose(ratios, stats.chi2.ppf(0.9, 2), rtol=1e-8)
    offsets = np.sign(region - fit.beta[region.columns])
    assert {(1, 1), (1, -1), (-1, 1), (-1, -1)} <= set(offsets.itertuples(index=False, name=None))


@pytest.mark.parametrize("null", [-0.2, 0.9])
def test_one_sided_pvalues_come_from_the_signed_root(null):
    y, v, X = oracle.regression(0, 12, 2)
    fit = jm.fit(y, v, X)
    root = np.sign(fit.beta["x1"] - null) * np.sqrt(oracle.ratio(y, v, X, {1: null}))
    found = [fit.test(1, null, alternative=side).pvalue for side in ("greater", "less")]
    assert_allclose(found, [stats.norm.sf(root), stats.norm.cdf(root)], rtol=1e-9)


def test_profile_curve_passes_through_the_estimate_and_spans_the_interval():
    y, v, X = oracle.regression(0, 12, 2)
    for statistic, penalty in [("plr", oracle.mpl), ("lr", oracle.ml)]:
        curve = jm.fit(y, v, X).profile("x1", statistic=statistic)
        expected = [oracle.ratio(y, v, X, {1: value}, penalty) for value in curve.value[::40]]
        assert_allclose(curve.statistic[::40], expected, rtol=1e-8)
        assert curve.statistic.min() < 1e-12
        assert_allclose(curve.pvalue.iloc[[0, -1]], 0.005, rtol=1e-7)


def test_profile_keeps_the_given_values_in_their_order():
    fit, values = jm.fit(*oracle.regression(0, 12, 2)), np.linspace(2, -2, 131)
    curve = fit.profile(0, values)
    assert curve.value.tolist() == values.tolist()
    assert_allclose(curve.statistic.iloc[-1], fit.test(0, -2).statistic, rtol=1e-12)


def test_prediction_profiles_the_mean_at_that_point():
    y, v, X = oracle.regression(0, 12, 2)
    found = jm.fit(y, v, X).predict({"x1": 1.5}).iloc[0]
    centred = X - [0, 1.5]
    assert_allclose(found[["lower", "upper"]], oracle.confidence_set(y, v, centred, 0)[0], 1e-6)
    best = oracle.maximise(y, v, centred)
    spread = np.sqrt(best.tau2 + oracle.covariance(best.tau2, v, centred)[0, 0])
    assert_allclose(found.iloc[-2:], stats.t.interval(0.95, 10, best.beta[0], spread), rtol=1e-6)

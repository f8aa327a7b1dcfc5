"""One analysis waits for the compiler once. Compilations are counted, not seconds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.inference.estimators import ESTIMATORS
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.runtime import compiling, many, policy
from tests import oracle


@pytest.fixture
def programs(monkeypatch):
    """The distinct programs that are run, whether or not they were compiled before."""
    seen, look_up = set(), compiling._specialised
    monkeypatch.setattr(compiling, "_specialised", lambda *key: seen.add(key) or look_up(*key))
    monkeypatch.setattr(many, "_rows_run", many.Counter())
    return seen


def test_one_program_serves_every_small_analysis(programs, compilations):
    jm.fit(*oracle.regression(0, 5, 1))
    compilations.clear()
    methods = [name for name in ESTIMATORS if name not in ("mh", "peto")]  # these need counts
    for (k, p), method in zip(
        [(3, 1), (13, 2), (40, 5), (64, 8), (9, 3)] * 2, methods, strict=True
    ):
        jm.fit(*oracle.regression(k, k, p), method).summary()
    fit = jm.fit(*oracle.regression(0, 13, 3))
    for name, statistic in STATISTICS.items():
        if not statistic.simulates and name != "robust":
            fit.summary(statistic=name)
    fit.test([1, 2])
    fit.predict([1, 0, 0])
    fit.heterogeneity(interval="profile")
    fit.profile(1, [0.0, 1.0])
    fit.region([1, 2], points=4)
    fit.leave_one_out()
    fit.cumulative()
    jm.fit_batch(np.random.default_rng(0).normal(size=(20, 7)), np.ones(7)).confint()
    assert len(programs) == 1
    assert not compilations


def test_a_comparison_adds_only_the_resampling(programs):
    jm.fit(*oracle.regression(0, 13, 2)).compare(draws=1999)
    assert len(programs) == 2


@pytest.mark.parametrize("method", ["ml", "mpl", "median"])
@pytest.mark.parametrize(("k", "p"), [(2, 1), (9, 8), (64, 8), (64, 1)])
def test_padding_changes_no_answer(method, k, p):
    y, v, X = oracle.regression(3, k, p, tau2=0.3)
    fit, penalty = jm.fit(y, v, X, method), oracle.PENALTIES[method]
    best = oracle.maximise(y, v, X, penalty)
    assert_allclose([fit.tau2, *fit.beta], [best.tau2, *best.beta], rtol=1e-5, atol=1e-9)
    assert_allclose(fit.cov, oracle.covariance(fit.tau2, v, X), rtol=1e-8)
    assert_allclose(fit.test(0).statistic, oracle.ratio(y, v, X, {0: 0.0}, penalty), rtol=1e-8)


def test_small_batches_are_compiled_once_they_have_cost_as_much(programs, monkeypatch):
    monkeypatch.setattr(policy, "ROWS_WORTH_COMPILING", 20)
    _, v, X = oracle.regression(0, 13, 2)
    y = np.random.default_rng(5).normal(size=(8, 13))
    counts, estimates = [], []
    for _ in range(3):
        estimates.append(jm.fit_batch(y, v, X).beta)
        counts.append(len(programs))
    assert counts == [1, 1, 2]
    assert_allclose(estimates[2], estimates[0], rtol=1e-9)

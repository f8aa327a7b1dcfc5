"""Many coefficients. A deadlocked kernel cannot be interrupted, so a watchdog ends the process."""

import faulthandler
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests import oracle

HANG_SECONDS = 600


@pytest.fixture(autouse=True)
def watchdog():
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


def test_one_fit_with_thirty_coefficients():
    y, v, X = oracle.regression(0, 60, 30)
    fit = jm.fit(y, v, X)
    assert_allclose(fit.beta, oracle.maximise(y, v, X).beta, rtol=1e-6)
    assert_allclose(fit.test(17).statistic, oracle.ratio(y, v, X, {17: 0.0}), rtol=1e-9)


def test_a_batch_with_eight_coefficients():
    _, v, X = oracle.regression(0, 30, 8)
    y = np.random.default_rng(0).normal(0, np.sqrt(v + 0.2), (3000, 30))
    batch = jm.fit_batch(y, v, X)
    assert batch.converged.all()
    expected = [oracle.maximise(row, v, X).tau2 for row in y[::1000]]
    assert_allclose(batch.tau2[::1000], expected, rtol=1e-6)

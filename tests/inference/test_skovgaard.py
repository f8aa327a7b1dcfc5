import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from tests import oracle

INTERIOR = oracle.regression(0, 12, 2, tau2=0.3)
_y, _v, _X = oracle.regression(1, 9, 2)
BOUNDARY = (0.3 * _y, _v, _X)


@pytest.mark.parametrize(("data", "interior"), [(INTERIOR, True), (BOUNDARY, False)])
@pytest.mark.parametrize("term", [0, 1])
def test_r_star_matches_dense_matrices(data, interior, term):
    fit = jm.fit(*data, "ml")
    assert (fit.tau2 > 0) == interior
    for distance in (-4, -0.8, 1.5, 6):
        null = fit.beta.iloc[term] + distance * fit.se.iloc[term]
        test, (_, expected) = fit.test(term, null, "skovgaard"), oracle.skovgaard(*data, term, null)
        assert_allclose(test.statistic, expected, rtol=1e-6)
        assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(test.statistic)), rtol=1e-10)


def r_and_r_star(data, distances):
    fit = jm.fit(*data, "ml")
    nulls = fit.beta["x1"] - distances * fit.se["x1"]
    r = np.sign(distances) * np.sqrt(fit.profile(1, nulls, "lr").statistic)
    return r, fit.profile(1, nulls, "skovgaard").statistic


def test_r_star_is_continuous_through_zero():
    r, r_star = r_and_r_star(INTERIOR, np.linspace(-0.1, 0.1, 201))
    assert np.isfinite(r_star).all()
    assert abs(r_star[100]) < 1e-6
    assert np.abs(np.diff(r_star - r)).max() < np.abs(r_star - r).max() / 10


def test_at_the_boundary_r_stands_in_near_the_pole():
    fit = jm.fit(*BOUNDARY, "ml")
    _, unbridged = oracle.skovgaard(*BOUNDARY, 1, fit.beta["x1"] - 0.01 * fit.se["x1"])
    assert abs(unbridged) > 2
    r, r_star = r_and_r_star(BOUNDARY, np.array([-0.47, -0.01, 0.0, 0.01, 0.2, 0.47]))
    assert_allclose(r_star, r, atol=1e-7)

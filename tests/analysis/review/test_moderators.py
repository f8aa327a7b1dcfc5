import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests import oracle

y, v, X = oracle.regression(0, 13, 2, tau2=0.2)


def test_r_squared_and_the_test_of_all_moderators_agree_with_metafor(bcg):
    summary = bcg(moderators="ablat + year").summary(statistic="wald")
    found = summary.to_dict()
    assert_allclose(found["heterogeneity"]["r2"], 64.6330147, rtol=1e-7)
    assert_allclose(found["moderators_test"]["statistic"], 12.2044869, rtol=1e-7)
    assert found["moderators_test"]["terms"] == ["ablat", "year"]
    assert "R² = 64.6%" in str(summary) and "Test of all moderators (Wald" in str(summary)


def test_r_squared_is_zero_without_heterogeneity_and_none_where_it_has_no_meaning():
    assert jm.fit(0.01 * y, v, X).heterogeneity().r2 == 0
    assert jm.fit(y, v, X, "fe").heterogeneity().r2 is None
    found = jm.fit(y, v).summary().to_dict()
    assert found["heterogeneity"]["r2"] is found["moderators_test"] is None


def test_without_an_intercept_every_coefficient_is_tested():
    assert "Test of all coefficients" in str(jm.fit(y, v, X[:, 1]).summary())


def test_a_penalty_that_has_changed_is_not_used_for_another_model():
    rate = np.array([1.0])
    fit = jm.fit(y, v, X, penalty=lambda tau2, v, X: -(rate * tau2).sum())
    rate[0] = 50
    assert fit.heterogeneity().r2 is None
    with pytest.raises(jm.InputError, match="has changed"):
        fit.asymmetry()


def test_a_review_compiles_nothing_after_the_first_summary(bcg, compilations):
    fit = bcg()
    fit.summary()
    compilations.clear()
    for tau2 in ("common", "separate"):
        fit.subgroups("alloc", tau2)
    fit.influence(), fit.asymmetry(), fit.asymmetry(sizes=True), fit.trim_and_fill()
    bcg(moderators="ablat + alloc").summary()
    assert not compilations


def test_without_an_intercept_there_is_no_r_squared(bcg):
    for moderators in ("0 + ablat", "0 + alloc"):
        summary = bcg(moderators=moderators).summary()
        assert summary.heterogeneity.r2 is None and "R²" not in str(summary)

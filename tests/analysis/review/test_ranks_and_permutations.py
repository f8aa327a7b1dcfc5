"""The figures are those of metafor's ranktest, and of its exact permutest."""

import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

BCG, EFFECTS = jm.example("bcg"), jm.example("recidivism")


def test_ranks_without_ties_and_with_them(bcg):
    exact, tied = bcg().rank_test(), jm.fit(EFFECTS.yi, EFFECTS.vi).rank_test()
    assert_allclose([exact.tau, exact.pvalue], [0.0256410256, 0.9523619080])
    assert_allclose([tied.tau, tied.pvalue], [0.274878781, 5.17675817e-05])


def test_every_arrangement(bcg):
    signs = bcg(BCG[6:]).permutation_test()
    assert signs.pvalue.tolist() == [0.09375] and signs.attrs["exact"]
    orders = bcg(BCG[8:], moderators="ablat + year", method="dl").permutation_test()
    assert list(orders.index) == ["ablat", "year", "all moderators"]
    assert_allclose(orders.pvalue, [0.875, 0.216666667, 0.3])


def test_random_arrangements_come_near_that(bcg):
    for fit, exact in [
        (bcg(BCG[6:]), 0.09375),
        (bcg(BCG[8:], moderators="ablat + year", method="dl"), 0.3),
    ]:
        found = fit.permutation_test(draws=118).iloc[-1]
        assert 0 < abs(found.pvalue - exact) < 3 * found.pvalue_error


def test_what_is_not_exchangeable_is_refused(bcg):
    clustered = jm.fit_table(EFFECTS, cluster="study")
    for analysis, message in [
        (clustered.permutation_test, "independent effects"),
        (clustered.rank_test, "independent effects"),
        (bcg(moderators="0 + alloc").permutation_test, "intercept"),
        (bcg(moderators="ablat").rank_test, "has moderators"),
        (jm.fit([1, 2, 4], [1, 1, 1]).rank_test, "differ"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            analysis()

"""The figures are those of metafor's fitstats and anova."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

EFFECTS = jm.example("recidivism")


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("mpl", [3, -8.08732006, 22.17464012, 23.36832593, 25.60321155]),
        ("ml", [3, -7.68566553, 21.37133106, 23.06617913, 24.03799772]),
        ("dl", [3, -7.83384509, 21.66769018, 23.36253825, 24.33435685]),
        ("fe", [2, -9.47361087, 22.94722174, 24.07712045, 24.14722174]),
    ],
)
def test_criteria(bcg, method, expected):
    assert_allclose(bcg(moderators="ablat", method=method).criteria(), expected, 1e-8)


def test_ratio_tests_of_moderators_and_of_a_variance(bcg):
    large, small = bcg(moderators="ablat + year", method="ml"), bcg(method="ml")
    for found in (large.anova(small), small.anova(large)):
        assert_allclose(
            [found.statistic, found.df, found.pvalue], [10.0379222, 2, 0.00661139], 1e-6
        )
    found = bcg(moderators="ablat").anova(bcg(moderators="I(ablat - 30)", method="fe"))
    assert_allclose([found.statistic, found.pvalue], [6.9840674834, 0.00822384908], 1e-6)


def test_three_levels_against_two():
    three = jm.fit_table(EFFECTS, moderators="deltype", cluster="study")
    found = three.anova(jm.fit_table(EFFECTS.drop(columns="study"), moderators="deltype"))
    assert_allclose(found.table.iloc[0], [5, -66.2920163, 142.5840327, 155.4575876, 143.2433733])
    assert_allclose(found.statistic, 64.0049077, 1e-7)
    with pytest.raises(jm.InputError, match="different data"):
        three.anova(jm.fit_table(EFFECTS, moderators="deltype", cluster="study", rho=0.5))


def test_models_that_are_not_nested_have_criteria_but_no_test(bcg):
    found = bcg(moderators="ablat + alloc", method="ml").anova(bcg(moderators="year", method="ml"))
    assert np.isnan(found.pvalue) and "no test" in str(found) and found.table.aic.notna().all()


def test_what_cannot_be_compared(bcg):
    for other, message in [
        (bcg(), "depends on the moderators.*'ml'"),
        (bcg(moderators="year"), "depends on the moderators"),
        (bcg(moderators="ablat", method="ml"), "same likelihood"),
        (bcg(moderators="ablat", method="dl"), "same likelihood"),
        (bcg(jm.example("bcg")[1:], moderators="ablat"), "different data"),
        (bcg(jm.example("bcg").assign(tpos=5), moderators="ablat"), "different data"),
        (3, "another fit"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            bcg(moderators="ablat").anova(other)

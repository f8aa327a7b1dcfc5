"""The figures are those of metafor's anova and predict, and of R's p.adjust."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.analysis.contrasts import adjusted

METAFOR = {
    "wald": ([0.445268965, 0.877575135, 0.293673215], -0.282424401, 0.525971116),
    "t": ([0.464806808, 0.880974049, 0.321051489], -0.376225793, 0.54848979),
    "knapp-hartung": ([0.479263111, 0.884876611, 0.336443013], -0.400235374, 0.569000377),
}


@pytest.mark.parametrize("moderators", ["alloc + ablat", "0 + alloc + ablat"])
@pytest.mark.parametrize("statistic", METAFOR)
def test_pairs_agree_with_metafor_however_the_factor_is_coded(bcg, statistic, moderators):
    found = bcg(moderators=moderators).pairwise("alloc", statistic=statistic)
    pvalues, lower, together = METAFOR[statistic]
    assert found.table.index[-1] == "systematic - random"
    assert_allclose(found.table.estimate, [-0.2674912115, 0.0584612869, 0.3259524984], 1e-6)
    assert_allclose(found.table.pvalue, pvalues, 1e-6)
    assert_allclose([found.table.lower.iloc[-1], found.test.pvalue], [lower, together], 1e-6)


def test_adjustments(bcg):
    pvalues = np.array([0.04, 0.001, 0.03, 0.5])
    assert_allclose(adjusted(pvalues, "holm"), [0.09, 0.004, 0.09, 0.5])
    assert_allclose(adjusted(pvalues, "fdr"), [0.16 / 3, 0.004, 0.16 / 3, 0.5])
    fit = bcg(moderators="alloc + ablat")
    holm, wide = (fit.pairwise("alloc", how, "wald").table for how in ("holm", "bonferroni"))
    assert_allclose(holm.adjusted_pvalue, [0.890537931, 0.890537931, 0.881019646], 1e-6)
    assert_allclose(wide.adjusted_pvalue, [1, 1, 0.881019646], 1e-6)
    assert_allclose((wide.upper - wide.estimate) / wide.se, 2.39397980)  # qnorm(1 - 0.025 / 3)


def test_weights_in_every_form(bcg):
    fit = bcg(moderators="alloc + ablat")
    rows = [[1, 0, 0, 30], [0, 1, -1, 10]]
    named = [dict(zip(fit.terms, row, strict=True)) for row in rows]
    for weights in (rows, np.array(rows), named, pd.DataFrame(named, ["a", "b"]).iloc[:, ::-1]):
        found = fit.contrasts(weights, statistic="wald")
        assert_allclose(found.table.estimate, [-0.525078333, -0.598710061], 1e-6)
        assert_allclose(found.table.se, [0.292288258, 0.313650041], 1e-6)
        assert_allclose(found.test.statistic, 6.889673564, 1e-6)
    assert list(found.table.index) == ["a", "b"]
    assert fit.contrasts({"ablat": 30, "Intercept": 1}).table.index[0] == "Intercept + 30 ablat"


@pytest.mark.parametrize("options", [{}, {"solver": "autodiff"}, {"cluster": "study"}])
def test_a_ratio_test_is_that_of_a_design_in_which_the_contrasts_are_coefficients(options):
    table = jm.example("recidivism")
    X = pd.get_dummies(table.deltype, dtype=float).to_numpy()
    change, nulls = np.array([[1, 0, 0], [1, -1, 0], [0.5, 0.5, -1]]), [-0.5, 0.1]
    options = options | ({"cluster": table.study} if "cluster" in options else {})
    fit, recoded = (
        jm.fit(table.yi, table.vi, Z, **options) for Z in (X, X @ np.linalg.inv(change))
    )
    found = fit.contrasts(change[1:], nulls)
    assert_allclose(found.table[["lower", "upper"]], recoded.confint(terms=[1, 2]), atol=1e-6)
    assert_allclose(found.table.pvalue.iloc[1], recoded.test(2, 0.1).pvalue, 1e-6)
    assert_allclose(found.test.statistic, recoded.test([1, 2], nulls).statistic, 1e-6)


def test_what_cannot_be_contrasted(bcg):
    fit = bcg(moderators="alloc + ablat")
    for weights in ([1, -1], [0, 0, 0, 0], [], {"ablat": np.nan}, "ablat", None, {"x": 1}):
        with pytest.raises(jm.InputError, match=r"contrast|no term"):
            fit.contrasts(weights)
    twice = fit.contrasts([{"ablat": 1}, {"ablat": 2}], [0.1, 0.1])
    assert twice.test is None and "contradict" in str(twice)
    for moderators, message in [("alloc * ablat", "interaction"), ("ablat", "no factor")]:
        with pytest.raises(jm.InputError, match=message):
            bcg(moderators=moderators).pairwise("alloc")

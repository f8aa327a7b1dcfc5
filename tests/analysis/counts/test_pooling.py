"""Mantel–Haenszel and Peto pooling. The expected values are metafor's, for the BCG trials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

BCG = jm.example("bcg")
AS_TIMES = ["tpos", "tneg", "cpos", "cneg"]


@pytest.mark.parametrize(
    ("method", "measure", "estimate", "se", "weight"),
    [
        ("mh", "OR", -0.473410988389, 0.041007778404, 0.656527373745),
        ("mh", "RR", -0.453709604684, 0.039337366871, 0.656295430727),
        ("mh", "RD", -0.00328818183261, 0.00028665674853, 0.07476571359930),
        ("mh", "IRR", -0.49347241537, 0.03998466048, 0.65825410894),
        ("peto", "OR", -0.474446310941, 0.040659080745, 0.584494118019),
    ],
)
def test_colditz1994(method, measure, estimate, se, weight):
    fit = jm.fit_table(BCG, measure=measure, columns=AS_TIMES, method=method)
    limits = estimate + 1.959963984540054 * se * np.array([-1, 1])
    assert_allclose(fit.predict().iloc[0, :4], [estimate, se, *limits], rtol=1e-8)
    assert fit.studies.weight.iloc[0] == pytest.approx(weight)
    row = jm.fit_table(BCG, measure=measure, columns=AS_TIMES).compare(methods=method).iloc[0]
    assert_allclose([row.estimate, row.lower, row.upper], [estimate, *limits], rtol=1e-8)


def test_subsets_are_pooled_alone():
    def pooled(table):
        return jm.fit_table(table, measure="OR", method="mh")

    fit, columns = pooled(BCG), ["estimate", "se", "lower", "upper"]
    for row, rows in [
        (fit.leave_one_out().iloc[0], BCG[1:]),
        (fit.subgroups("alloc").table.loc["random"], BCG[BCG.alloc == "random"]),
    ]:
        assert_allclose(row[columns].astype(float), pooled(rows).predict().iloc[0, :4])


def test_many_subsets_are_pooled_under_vmap(compiled_batches):
    without = jm.fit_table(BCG, measure="RR", method="mh").leave_one_out().estimate.iloc[0]
    assert without == pytest.approx(jm.fit_table(BCG[1:], measure="RR", method="mh").beta.iloc[0])


def test_what_cannot_be_pooled_is_refused():
    for table, options, message in [
        (BCG, {"measure": "RR", "method": "peto"}, "one of OR"),
        (BCG, {"measure": "OR", "method": "mh", "moderators": "ablat"}, "one factor"),
        (BCG.assign(tpos=0), {"measure": "OR", "method": "mh"}, "infinite"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.fit_table(table, **options)
    with pytest.raises(jm.InputError, match="one data set"):
        jm.fit_batch([[1, 2, 3]], [1, 1, 1], method="mh")
    with pytest.raises(jm.InputError, match="Use 'wald'"):
        jm.fit_table(BCG, measure="OR", method="mh").confint(statistic="knapp-hartung")

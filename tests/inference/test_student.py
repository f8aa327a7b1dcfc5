"""The figures are metafor 3.8-1's, with test="t" and dfs="contain"."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

EFFECTS = jm.example("recidivism")


def test_independent_effects_have_k_less_p_degrees_of_freedom():
    fit = jm.fit_table(jm.example("bcg"), measure="RR", moderators="alloc + ablat")
    summary = fit.summary(statistic="t")
    table, joint = summary.to_frame(), summary.moderators_test
    assert_allclose(table.pvalue, [0.4874887456, 0.4648068083, 0.8809740492, 0.0158310696], 1e-6)
    assert_allclose(table.lower, [-0.6229671716, -1.0602155709, -0.8000513406, -0.04808606], 1e-6)
    assert_allclose([joint.statistic, joint.pvalue], [3.6868708185, 0.0557706116], 1e-6)
    assert "Test of all moderators (F, " in repr(summary)
    assert fit.test(1, statistic="t-contain").pvalue == table.pvalue.iloc[1]


def test_containment_counts_studies_for_what_is_constant_within_them():
    fit = jm.fit_table(EFFECTS, moderators="deltype", cluster="study")
    summary = fit.summary(statistic="t-contain")
    table = summary.to_frame()
    assert table.df.tolist() == [14, 97, 97]
    assert_allclose(table.pvalue, [0.251470235919, 0.000257883662, 0.017791831982], 1e-4)
    assert_allclose(table.lower, [-0.724508391278, 0.347966041204, 0.089775602849], 1e-4)
    assert_allclose(summary.moderators_test.pvalue, 0.000945963668, 1e-4)
    assert fit.test([0, 1], statistic="t-contain").residual_df == 14
    assert_allclose(fit.test(0, statistic="t").pvalue, 0.234519041996, 1e-4)


def test_a_batch_counts_only_the_studies_that_each_row_has():
    y = np.stack([EFFECTS.yi, EFFECTS.yi.where(EFFECTS.study > 2)])
    batch = jm.fit_batch(y, EFFECTS.vi, cluster=EFFECTS.study)
    assert batch.test(0, statistic="t-contain").residual_df.tolist() == [16, 14]
    assert batch.test(0, statistic="t").residual_df.tolist() == [99, (EFFECTS.study > 2).sum() - 1]


@pytest.mark.parametrize(
    ("method", "expected"),
    [("sj", [0.345515702, 0.231843716]), ("he", [0.328563858, 0.209048026])],
)
def test_sidik_jonkman_and_hedges(method, expected):
    bcg = jm.example("bcg")
    fits = [jm.fit_table(bcg, measure="RR", moderators=m, method=method) for m in (None, "ablat")]
    assert_allclose([fit.tau2 for fit in fits], expected, 1e-8)
    assert fits[0].compare(terms=0).index[0] == ("Intercept", method)
    assert jm.fit([1, 1, 1], [1, 2, 3], method=method).tau2 == pytest.approx(0, abs=1e-20)

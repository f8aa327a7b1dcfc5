"""Assink and Wibbelink (2016). The expected values are those of metafor and clubSandwich."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from tests import dense

data = jm.example("recidivism")


@pytest.fixture(scope="module")
def fit():
    return jm.fit_table(data, cluster="study")


def test_the_three_level_fit(fit):
    assert list(fit.components.index) == ["study", "within study"]
    assert_allclose(fit.components, [0.187870224, 0.111992089], rtol=1e-5)
    assert_allclose([*fit.beta, *fit.se], [0.426799367, 0.118429193], rtol=1e-6)
    assert fit.tau2 == pytest.approx(fit.components.sum())
    assert_allclose(fit.studies.weight[:3], [0.938482803, 1.149930659, 1.090312320], rtol=1e-5)


def test_each_component_has_a_profile_interval_and_its_share_of_i2(fit):
    spread = fit.heterogeneity()
    limits = [[0.0844119955, 0.4673396979], [0.0670854178, 0.1810114497]]
    assert_allclose(spread.components[["lower", "upper"]], limits, rtol=1e-6)
    w = 1 / data.vi
    typical = 99 * w.sum() / (w.sum() ** 2 - w @ w)
    assert_allclose(spread.components.i2, 100 * fit.components / (fit.tau2 + typical))
    assert_allclose([spread.i2, spread.q], [spread.components.i2.sum(), 809.461128156])
    assert_allclose(fit.profile("study", limits[0]).pvalue, 0.05, rtol=1e-5)


def test_the_interval_ends_where_the_dense_ratio_meets_its_cutoff(fit):
    model = dense.three_level(data)
    for limit in fit.confint().iloc[0]:
        ratio = 2 * (fit.objective - model.maximum(null=limit)[0])
        assert ratio == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-5)


def test_a_prediction_draws_both_levels_anew_with_t_on_the_studies(fit):
    row = fit.predict().iloc[0]
    reach = stats.t.isf(0.025, 16) * np.sqrt(0.187870224 + 0.111992089 + 0.118429193**2)
    assert_allclose(
        [row.prediction_lower, row.prediction_upper],
        [row.estimate - reach, row.estimate + reach],
        rtol=1e-5,
    )


def test_the_summary_counts_effects_and_studies_apart(fit):
    summary = fit.summary()
    assert "Three-level meta-analysis of 100 effects from 17 studies" in repr(summary)
    record = json.loads(summary.to_json())
    assert (record["k"], record["studies"], record["notes"]) == (100, 17, [])
    assert record["components"][1]["component"] == "within study"


def test_studies_are_left_out_and_added_whole(fit):
    table, growing = (
        fit.leave_one_out(statistic="wald"),
        fit.cumulative(-data.study, statistic="wald"),
    )
    assert len(table) == len(growing) == 17
    for rows, found in [(data.study != 3, table.loc["3"]), (data.study >= 3, growing.loc["3"])]:
        alone = jm.fit_table(data[rows], cluster="study")
        assert_allclose(
            found[["k", "estimate", "se", "tau2"]].iloc[0],
            [rows.sum(), *alone.beta, *alone.se, alone.tau2],
            rtol=1e-6,
        )
    assert np.isnan(growing.estimate.iloc[0])
    assert "one cluster" in growing.note.iloc[0]


@pytest.mark.filterwarnings("ignore:.*rests on one cluster")
def test_correlated_errors_and_robust_tests():
    fit = jm.fit_table(data, moderators="deltype", cluster="study", rho=0.6)
    assert_allclose(fit.components, [0.0857778163, 0.1292062617], rtol=1e-4)
    table = fit.summary(statistic="robust").to_frame()
    assert_allclose(table.se, [0.08234457336, 0.04182245138, 0.06651082579], rtol=1e-5)
    assert_allclose(table.df, [4.19908476474, 2.31722313516, 2.10074007653], rtol=1e-5)
    assert_allclose(table.pvalue, [0.02248953459, 0.00177474936, 0.01859564786], rtol=1e-4)
    joint = fit.test("deltype", statistic="robust")
    assert_allclose(
        [joint.statistic, joint.residual_df, joint.pvalue],
        [66.639350108, 0.877747691, 0.110000175],
        rtol=1e-4,
    )


@pytest.mark.filterwarnings("ignore:.*rests on one cluster")
def test_a_plain_fit_warns_and_can_be_made_robust():
    with pytest.warns(jm.AnalysisWarning, match="cluster="):
        fit = jm.fit_table(data, moderators="deltype", method="dl")
    summary = fit.summary(cluster="study")
    assert_allclose(summary.to_frame().se, [0.02623983320, 0.21384977713, 0.32900473351], rtol=1e-6)
    assert_allclose(summary.to_frame().df, [1, 10.06646404055, 1.77125747537], rtol=1e-6)
    assert "17 clusters" in summary.notes[0]
    assert "under 4 degrees" in summary.notes[-1]
    assert fit.test(1, cluster=data.study).pvalue == pytest.approx(0.00593828051)

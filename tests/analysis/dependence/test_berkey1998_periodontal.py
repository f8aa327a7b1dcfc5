"""Berkey et al. (1998). The expected values are those of metafor and clubSandwich."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxmeta as jm

data = jm.example("periodontal")
BLOCKS = [
    np.where(np.eye(2), np.diag(rows.vi), rows.covariance.iloc[0])
    for _, rows in data.groupby("trial")
]
MODEL = {"moderators": "0 + outcome", "random": "outcome | trial"}


@pytest.fixture(scope="module")
def fit():
    return jm.fit_table(data, **MODEL, covariance=BLOCKS)


def test_the_bivariate_fit(fit):
    assert list(fit.components.index) == ["AL | trial", "PD | trial", "cor(AL, PD) | trial"]
    assert_allclose(fit.components, [0.0326514437, 0.0117331439, 0.6087962504], rtol=1e-4)
    assert_allclose(
        [*fit.beta, *fit.se], [-0.3392152256, 0.3534283518, 0.0879052687, 0.0588488447], rtol=1e-5
    )
    joint = fit.test("outcome", statistic="robust")
    assert_allclose(
        [joint.statistic, joint.residual_df], [40.79098568955, 2.75867349486], rtol=1e-4
    )


def test_the_profile_intervals(fit):
    spread = fit.heterogeneity()
    limits = [[0.00949644589, 0.20677660091], [0.000054676649, 0.111439625263], [-0.599618182, 1]]
    assert_allclose(spread.components[["lower", "upper"]], limits, rtol=1e-5)
    assert spread.q == pytest.approx(128.2267162130)


def test_each_outcome_is_predicted_with_its_own_variance(fit):
    table = fit.predict({"outcome": ["PD", "AL"]}, statistic="wald")
    reach = stats.norm.isf(0.025) * np.sqrt(table.se**2 + [0.0117331439, 0.0326514437])
    assert_allclose(table.prediction_upper - table.estimate, reach, rtol=1e-4)
    assert_allclose(fit.predict(statistic="wald")[:2], table)
    with pytest.raises(jm.InputError, match="depends on 'outcome', so a prediction"):
        fit.predict([[1, 0]])


def test_dropped_rows_take_their_rows_of_v_with_them():
    V, kept = linalg.block_diag(*BLOCKS), [0, 1, 2, 4, 5, 8, 9]
    holed = data.assign(yi=data.yi.mask(data.index == 3))
    with pytest.warns(jm.AnalysisWarning, match="Left out"):
        fit = jm.fit_table(holed, **MODEL, covariance=V, where={"trial": [1, 2, 3, 5]})
    alone = jm.fit_table(data.iloc[kept], **MODEL, covariance=V[np.ix_(kept, kept)])
    assert_allclose([fit.objective, *fit.beta], [alone.objective, *alone.beta])


def test_a_correlation_at_its_limit_is_exact_and_noted():
    opposed = data.assign(yi=np.repeat([-0.4, -0.2, 0, 0.2, 0.5], 2) * np.tile([1, -2], 5))
    fit = jm.fit_table(opposed, **MODEL, covariance=BLOCKS)
    assert fit.components.iloc[2] == -1
    assert any("at its limit of -1" in note for note in fit.summary(statistic="wald").notes)


def test_with_no_heterogeneity_there_is_no_correlation():
    fit = jm.fit_table(data.assign(yi=0.3 + data.yi / 100), **MODEL, covariance=BLOCKS)
    assert_allclose(fit.components, [0, 0, np.nan], rtol=0)
    summary = fit.summary(statistic="wald")
    assert any("there is no correlation" in note for note in summary.notes)
    assert summary.heterogeneity.components.iloc[2][["lower", "upper"]].tolist() == [-1, 1]

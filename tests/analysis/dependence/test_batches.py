"""Batches with one structure, and the bootstrap that rests on them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from jaxmeta.runtime import compiling, policy
from tests import dense

data = dense.table()
y = np.random.default_rng(1).normal(data.yi, 0.3, (6, len(data)))
y[1, ::4], y[2, data.study > 0], y[3, data.study.duplicated()] = np.nan, np.nan, np.nan
FITTED = [True, True, False, False, True, True]


def fitted():
    with pytest.warns(jm.AnalysisWarning, match="2 of 6 rows.*Row 2: .*one cluster"):
        return jm.fit_batch(y, data.vi, cluster=data.study)


def test_each_row_is_its_own_fit():
    batch = fitted()
    assert batch.converged.tolist() == FITTED
    with pytest.warns(jm.AnalysisWarning, match="Left out"):
        alone = jm.fit(y[1], data.vi, cluster=data.study)
    assert batch.component_names == tuple(alone.components.index)
    assert_allclose([batch.components[1], batch[1].components], [alone.components] * 2, rtol=1e-6)
    for statistic in ("plr", "robust"):
        assert batch.test(0, statistic=statistic).pvalue[1] == pytest.approx(
            alone.test(0, statistic=statistic).pvalue
        )
    assert batch.predict().prediction_upper[1, 0] == pytest.approx(
        alone.predict().prediction_upper[0]
    )
    assert_allclose(
        batch[:2].heterogeneity().components.loc[1], alone.heterogeneity().components, rtol=1e-5
    )


def test_a_row_whose_moderators_fit_every_study_is_not_fitted():
    X, rows = np.column_stack([np.ones(30), data.study == 0]), [y[0], data.yi.mask(data.study > 1)]
    with pytest.warns(jm.AnalysisWarning, match="Row 1: .*cannot identify the variance 'study'"):
        batch = jm.fit_batch(rows, data.vi, X, cluster=data.study)
    assert batch.converged.tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:.*rests on one cluster")
def test_a_row_with_one_cluster_has_no_robust_test():
    batch = jm.fit_batch(y[1:3], data.vi, method="fe", random=[])
    with pytest.warns(jm.AnalysisWarning, match="too few clusters"):
        found = batch.test(0, cluster=data.study)
    assert np.isnan(found.pvalue).tolist() == [False, True]


def test_under_vmap_it_gives_the_same_with_no_lapack(monkeypatch):
    in_turn, texts, lower = fitted(), [], jax.stages.Lowered.compile

    def compile_lightly(lowered, options):
        texts.append(lowered.as_text())
        return lower(lowered, options | compiling.LIGHT_OPTIONS)

    monkeypatch.setattr(policy, "MAX_ROWS_IN_TURN", 0)
    monkeypatch.setattr(policy, "CPU_CHUNK", (2**19, 16))
    monkeypatch.setattr(compiling, "recalled", lambda key, build: build())
    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_lightly)
    at_once = fitted()
    assert at_once.converged.tolist() == FITTED
    assert_allclose(at_once.components, in_turn.components, rtol=1e-6)
    assert any("stablehlo.while" in text for text in texts)
    assert not any("lapack" in text for text in texts)


def test_the_bootstrap_draws_at_the_restricted_fit():
    """With equal variances, balance and much heterogeneity, the exact test is Student's t."""
    means = np.array([3.0, 5.0])
    effects = (means[:, None] + [-0.1, 0.1]).ravel()
    fit = jm.fit(effects, np.full(4, 0.001), cluster=np.repeat(range(2), 2))
    found, exact = (
        fit.test(0, statistic="calibrated", draws=399),
        stats.ttest_1samp(means, 0).pvalue,
    )
    assert abs(found.pvalue - exact) < 2.5 * found.pvalue_error
    assert exact - fit.test(0).pvalue > 3 * found.pvalue_error

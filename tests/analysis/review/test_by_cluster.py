"""With clusters, each analysis works by cluster or says that it does not apply."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

rng = np.random.default_rng(4)
STUDY = np.repeat(np.arange(6), [1, 2, 3, 2, 3, 2])
v = rng.uniform(0.01, 0.1, 13)
y = rng.normal(size=6)[STUDY] + rng.normal(size=13) * np.sqrt(v + 0.2)
SAME = STUDY[:, None] == STUDY


@pytest.fixture(scope="module")
def fit():
    return jm.fit(y, v, cluster=STUDY)


def covariance(fit):
    between, within = fit.components
    return between * SAME + np.diag(v + within)


def test_influence_leaves_out_whole_studies(fit):
    table, own = fit.influence(), STUDY == 2
    rest = jm.fit(y[~own], v[~own], cluster=STUDY[~own])
    w = np.linalg.inv(covariance(rest)[np.ix_(own, own)]).sum(axis=0)
    weights = np.linalg.inv(covariance(fit)).sum(axis=0)
    expected = {
        "residual": (w @ y[own] / w.sum() - rest.beta) / np.sqrt(1 / w.sum() + rest.se**2),
        "cooks_distance": (fit.beta - rest.beta) ** 2 * weights.sum(),
        "hat": weights[own].sum() / weights.sum(),
        "tau2": rest.components.sum(),
    }
    assert len(table) == 6
    for column, value in expected.items():
        assert_allclose(table.loc["2", column], value, rtol=1e-6)


def test_subgroups_and_asymmetry_keep_the_model(fit):
    late = STUDY > 2
    groups = fit.subgroups(late)
    for test, x in ((groups.test, late), (fit.asymmetry(), np.sqrt(v))):
        expected = jm.fit(y, v, np.c_[np.ones(13), x], cluster=STUDY).test(1)
        assert_allclose(test.statistic, expected.statistic, rtol=1e-8)
    assert groups.table[["k", "studies"]].to_numpy().tolist() == [[6, 3], [7, 3]]
    assert "under 4 degrees" in str(fit.subgroups(STUDY > 3, statistic="robust"))
    assert "only 6 here" in fit.asymmetry().notes[0]


def test_the_rest_say_that_they_do_not_apply(fit):
    with pytest.raises(jm.InputError, match="Use the asymmetry test"):
        fit.trim_and_fill()

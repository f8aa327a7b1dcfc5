"""Designs with dependent effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from jaxmeta.simulation.arguments import design_for
from jaxmeta.simulation.generation import Source
from jaxmeta.simulation.grid import grid_for
from tests import dense

# The default, given as a factor so that every test draws with one program.
WITHIN = {"within": 0.02}


def sample(design, k, heterogeneity, factors=None):
    grid = grid_for(design, k, heterogeneity, factors)
    source = Source(
        design_for(design, None, None, grid)[0], grid.ks[0], list(grid.factors), np.float64
    )
    return source.sample(0, grid.cells[0], 0, 20_000)


def test_the_three_level_design_has_its_covariance():
    y, v = sample("three-level", 4, 0.3, {"within": 0.1})
    study = np.repeat(range(4), [1, 2, 3, 4])
    assert_allclose(np.cov(y.T), 0.3 * dense.same(study) + np.diag(0.1 + v.mean(axis=0)), atol=0.02)
    assert_allclose(y.mean(axis=0), 0.5, atol=0.02)


def test_a_fit_is_drawn_with_its_components_scaled_together():
    data = dense.table()
    fit = jm.fit_table(data, cluster="study")
    (y,) = sample(fit, None, 2 * fit.tau2)
    assert_allclose(
        np.cov(y.T), dense.three_level(data).sigma(2 * fit.components), atol=0.06 * fit.tau2 + 0.01
    )


def test_each_replicate_is_the_fit_of_its_data():
    methods = ["wald", "robust", "independent dl"]
    table, replicates = jm.simulate(
        "three-level", 4, 0.1, methods, 64, factors=WITHIN, return_replicates=True
    )
    assert table.estimator.tolist() == ["mpl", "mpl", "dl"]
    data = jm.simulated_data("three-level", 4, 0.1, replicate=7, factors=WITHIN)
    found = replicates[replicates.replicate == 7].set_index("method")
    fit, naive = jm.fit(data.y, data.v, cluster=data.cluster), jm.fit(data.y, data.v, method="dl")
    pvalues = [fit.test(0, 0.5, "wald"), fit.test(0, 0.5, "robust"), naive.test(0, 0.5)]
    assert_allclose(found.pvalue, [test.pvalue for test in pvalues], rtol=1e-6)
    assert_allclose(found.tau2, [fit.components.iloc[0]] * 2 + [naive.tau2], rtol=1e-6)
    assert stats.binomtest(round(64 * table.coverage[0]), 64, 0.854).pvalue > 0.001


@pytest.mark.parametrize(
    ("keywords", "says"),
    [
        ({"methods": ["dl"]}, "one variance.*'independent '"),
        ({"methods": ["exact"]}, "one variance"),
        ({"dtype": "float32"}, "only to independent effects"),
        ({"factors": {"within": -1}}, "within is a variance"),
        ({"factors": {"rho": 0.5}}, "it has 'effect' and 'within'"),
    ],
)
def test_what_does_not_apply_is_refused(keywords, says):
    with pytest.raises(jm.InputError, match=says):
        jm.simulate("three-level", 4, 0.1, **keywords)

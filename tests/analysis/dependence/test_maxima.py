"""Fits, tests and penalties against brute force."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxmeta as jm
from bench.dense_search import CLUSTER, dense_maxima, hard_data, objective
from bench.dependent import three_level
from jaxmeta.analysis.dependence import planning
from jaxmeta.solvers.components import expansion, maximum
from tests import dense

data = dense.table()
X = np.column_stack([np.ones(len(data)), data.x])
TREE = 0.7 ** np.abs(np.subtract.outer(range(6), range(6)))


@pytest.fixture
def on_the_host(monkeypatch):
    """The search as large blocks run it, which compiles only its last derivatives."""
    monkeypatch.setattr(maximum, "MAX_ELIMINATED", 0)


def model(*G):
    return dense.Model(data.yi.to_numpy(), X, np.diag(data.vi), list(G))


@pytest.mark.parametrize("method", ["mpl", "ml"])
@pytest.mark.optimised
def test_the_highest_of_several_maxima_is_found(method):
    # Rows whose maxima lie on a ridge between the lines of the scan, and then any.
    y, v = (rows[[3949, 12084, 8269, 9151, 9175, 10249, *range(26)]] for rows in hard_data(16384))
    batch = jm.fit_batch(y, v, method=method, cluster=CLUSTER)
    found = dense_maxima(y, v, method == "mpl", null=False)
    assert found.several.any()
    assert (batch._record.solution.value > found.height - 1e-9).all()
    assert (batch.components == 0).any()


@pytest.mark.parametrize(
    ("owner", "limit"),
    [(maximum, "MAX_ELIMINATED"), (expansion, "MAX_EXACT_BLOCK"), (planning, "LARGE_BLOCK")],
    ids=["exact curvature", "average information", "in the space of the levels"],
)
def test_crossed_groups_with_a_phylogeny(on_the_host, monkeypatch, owner, limit):
    monkeypatch.setattr(owner, limit, 0)
    shuffled = pd.DataFrame(TREE).iloc[[3, 1, 0, 2, 5, 4], ::-1]
    fit = jm.fit_table(
        data, moderators="x", cluster="study", random="species", correlation={"species": shuffled}
    )
    oracle = model(dense.same(data.study), TREE[np.ix_(data.species, data.species)], np.eye(len(X)))
    height, psi = oracle.maximum()
    assert fit.objective == pytest.approx(height, abs=1e-7)
    assert_allclose(fit.components, psi, atol=1e-4)
    assert fit.test("x").statistic == pytest.approx(
        2 * (height - oracle.maximum(null=0)[0]), abs=1e-6
    )
    with pytest.raises(jm.InputError, match="needs independent clusters"):
        fit.test("x", statistic="robust")


def test_small_crossed_blocks_within_clusters_that_share_their_errors(on_the_host, monkeypatch):
    monkeypatch.setattr(planning, "SMALL_BLOCK", 1)
    table = data.assign(half=data.study // 8, turn=data.groupby("study").cumcount() // 2)
    terms = [("half", "study", "outcome"), ("half", "study", "turn")]
    fit = jm.fit_table(
        table, moderators="x", cluster="half", rho=0.3, random=list(map(":".join, terms))
    )
    oracle = model(*(dense.same(*(table[name] for name in term)) for term in terms))
    height, _ = oracle._replace(V=dense.shared_errors(table, 0.3, "half")).maximum()
    assert fit.objective == pytest.approx(height, abs=1e-7)


def test_three_outcomes_of_which_some_are_missing(on_the_host):
    fit = jm.fit_table(data, moderators="x", method="ml", random="outcome | study")
    oracle = model(*dense.by_level(data.outcome, data.study, "UN"))
    height, psi = oracle.maximum(dense.unstructured, 9, mpl=False)
    assert fit.objective == pytest.approx(height, abs=1e-7)
    assert_allclose(fit.components[:3], psi[:3], atol=1e-4)
    assert fit.components["cor(b, c) | study"] == pytest.approx(
        psi[5] / np.sqrt(psi[1] * psi[2]), abs=1e-3
    )

    def held(x):
        b, c = np.abs(x[3:])
        return dense.unstructured(np.array([*x[:3], b, 0, 0, -0.3 * c, np.sqrt(0.91) * c, 0]))

    ratio = 2 * (height - oracle.maximum(held, 5, mpl=False)[0])
    assert fit.profile("cor(b, c) | study", [-0.3]).statistic[0] == pytest.approx(ratio, abs=1e-5)


def test_compound_symmetry_over_single_effects_is_the_three_level_model(on_the_host):
    numbered = data.assign(effect=data.groupby("study").cumcount())
    fit = jm.fit_table(numbered, moderators="x", random="effect | study", structure="CS")
    between, within = dense.three_level(data, X).maximum()[1]
    assert_allclose(fit.components, [between + within, between / (between + within)], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*rests on one cluster")
def test_a_robust_test_when_one_cluster_fixes_a_coefficient():
    design = np.column_stack([X, data.study == 3, data.study == 7])
    fit = jm.fit(data.yi, data.vi, design, cluster=data.study)
    table = fit.summary(statistic="robust").to_frame()
    oracle = dense.three_level(data, design)
    wanted = [oracle.robust(fit.components, data.study, row) for row in np.eye(4)]
    assert_allclose(table[["se", "df"]], wanted, rtol=1e-5)


def test_limits_that_are_reached_from_the_estimate_are_those_of_wide_searches():
    # In this row the maximum that is followed from the estimate is not the highest at a limit.
    y, v = (rows[[73]] for rows in hard_data(300))
    batch = jm.fit_batch(y, v, cluster=CLUSTER)
    for ends in batch.confint().lower, batch.confint().upper:
        ratios = 2 * (batch._record.solution.value - dense_maxima(y - ends, v, True, True).height)
        assert_allclose(ratios, stats.chi2.isf(0.05, 1), atol=1e-5)


def test_the_units_of_the_effects_do_not_matter():
    fit, scaled = (
        jm.fit(c * (data.yi + 1e4), c * c * data.vi, X, cluster=data.study) for c in (1, 1e-40)
    )
    assert_allclose(scaled.components, 1e-80 * fit.components, rtol=1e-6)
    assert_allclose(scaled.confint(), 1e-40 * fit.confint(), rtol=1e-6)


def half_normal(psi, v, X, mpl):
    return mpl - 8 * psi[0] + jnp.log(psi[1]) / 2


def test_a_penalty_on_the_vector_of_components():
    fit = jm.fit(data.yi, data.vi, X, penalty=half_normal, cluster=data.study)
    oracle, extra = dense.three_level(data, X), lambda psi: np.log(psi[1]) / 2 - 8 * psi[0]
    height, psi = oracle.maximum(extra=extra)
    assert_allclose([fit.objective, *fit.components], [height, *psi], rtol=1e-4)
    ratio = 2 * (height - oracle.maximum(extra=extra, null=0.1)[0])
    assert pickle.loads(pickle.dumps(fit)).test(1, 0.1).statistic == pytest.approx(ratio, abs=1e-6)


def inverse_gamma(psi, v, X, mpl):
    return mpl - jnp.sum(1.001 * jnp.log(psi) + 0.001 / psi)


@pytest.mark.parametrize("solver", [None, "autodiff"])
def test_the_modes_of_vague_priors_are_found(solver):
    # Data sets in which the highest maximum is a narrow one, beside the mode of a prior.
    y, v = (rows[[8, 107, 110, 200, 275, 331]] for rows in three_level(400, CLUSTER, 0.1, 0.1))
    y[:, 20:] = np.nan
    batch = jm.fit_batch(y, v, penalty=inverse_gamma, cluster=CLUSTER, solver=solver)
    axis = np.geomspace(1e-5, 100, 300)
    prior = -1.001 * np.log(axis) - 0.001 / axis
    grid = objective(y, v, axis[None], axis[None], mpl=True, null=False) + prior + prior[:, None]
    assert_allclose(batch._record.solution.value - grid.max(axis=(1, 2)), 0.001, atol=0.001)


def test_a_penalty_sees_only_the_rows_that_are_present():
    def penalty(psi, v, X, mpl):
        return mpl - psi.sum() * len(v) * v.mean()

    kept = (data.study != 2).to_numpy()
    rows = [data.yi, np.where(kept, data.yi, np.nan)]
    batch = jm.fit_batch(rows, data.vi, X, penalty=penalty, cluster=data.study)
    oracle, rate = dense.three_level(data[kept], X[kept]), data.vi[kept].sum()
    _, psi = oracle.maximum(extra=lambda psi: -rate * psi.sum())
    assert_allclose(batch.components[1], psi, rtol=1e-4)


def test_a_ridge_on_the_coefficients():
    fit = jm.fit(
        data.yi, data.vi, X, penalty=lambda psi, v, X, beta: -2.5 * beta @ beta, cluster=data.study
    )
    # A ridge is the same as one more exact study for each coefficient, with an effect of 0.
    plain, none = dense.three_level(data, X), np.zeros((2, 2))
    oracle = dense.Model(
        np.append(plain.y, [0, 0]),
        np.vstack([X, np.eye(2)]),
        linalg.block_diag(plain.V, np.eye(2) / 5),
        [linalg.block_diag(G, none) for G in plain.G],
    )
    height, psi = oracle.maximum(mpl=False)
    assert fit.objective == pytest.approx(height - np.log(5), abs=1e-7)
    assert_allclose(fit.components, psi, atol=1e-4)


@pytest.mark.parametrize(
    ("penalty", "says"),
    [
        (lambda tau2, v, X: -2 * tau2, "not shape .2,.*psi is the vector of the components"),
        (lambda psi, v, X: jm.core.penalties.mpl(psi, v, X), "argument named mpl"),
        (lambda psi, v, X: jm.core.penalties.mpl(psi.sum(), v, X), "for independent effects"),
    ],
)
def test_a_penalty_for_one_variance_is_told_what_to_do(penalty, says):
    with pytest.raises(jm.InputError, match=says):
        jm.fit(data.yi, data.vi, penalty=penalty, cluster=data.study)


def test_a_penalty_with_no_maximum_or_a_wall_is_refused(on_the_host):
    for slope, wall in [(50.0, np.inf), (0.0, 0.01)]:
        slope, wall = np.array([slope]), np.array([wall])

        def penalty(psi, v, X, slope=slope, wall=wall):
            return jnp.where(psi[0] < wall, slope * jnp.log1p(psi[0]), -jnp.inf)

        with pytest.raises(jm.InputError, match="No maximum was found"):
            jm.fit_table(data, penalty=penalty, random=["study", "species"])


def test_the_bias_of_maximum_likelihood_in_a_balanced_design():
    # With g studies of n effects and equal variances it is −{ψ_between + (ψ_within + v)/n}/g.
    y = np.random.default_rng(0).normal(size=(6, 3)) + np.arange(6)[:, None]
    fit = jm.fit(y.ravel(), np.full(18, 0.1), method="ml", cluster=np.repeat(range(6), 3))
    between, within = fit.components
    assert_allclose(fit.first_order_bias(), [0, -(between + (within + 0.1) / 3) / 6, 0], atol=1e-12)

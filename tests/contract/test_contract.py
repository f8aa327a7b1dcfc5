"""What holds for every model, so that a fault mended in one cannot live on in another."""

import inspect
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.analysis.fit import record_of
from jaxmeta.models.model import Model
from jaxmeta.runtime import policy
from tests.contract.cases import CASES


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def fit(case):
    return case.fit(case.table)


def estimates(fit):
    return np.append(record_of(fit).beta, record_of(fit).components)


def test_every_model_has_a_case():
    def below(kind):
        return {kind, *(each for child in kind.__subclasses__() for each in below(child))}

    covered = {type(record_of(case.fit(case.table)).model) for case in CASES.values()}
    assert covered == {kind for kind in below(Model) if not inspect.isabstract(kind)}


def test_the_solver_finds_the_general_solvers_maximum_where_the_declared_slope_is_zero(fit):
    check = jm.check_gradients(fit)
    assert check.ok, check
    assert {"slope at the fit", "maximum"} <= set(check.to_frame().quantity)


def test_a_fit_a_small_batch_a_large_one_and_a_simulation_agree(case, fit, monkeypatch):
    term = case.term
    _, kept = jm.simulate(fit, methods="plr", replicates=3, term=term, return_replicates=True)
    ys = np.stack([jm.simulated_data(fit, replicate=j).iloc[:, 0] for j in range(3)])
    singles = [case.fit(case.table.assign(y=y)) for y in ys]
    truth = record_of(fit).beta[term]
    expected = [
        [record_of(each).beta[term], each.se[term], each.test(term, truth).pvalue]
        for each in singles
    ]
    assert_allclose(kept[["estimate", "se", "pvalue"]], expected, rtol=1e-6)
    for most_rows_in_turn in (128, 0):
        monkeypatch.setattr(policy, "MAX_ROWS_IN_TURN", most_rows_in_turn)
        batch, j = case.batch(case.table, ys), fit.terms.index(term)
        found = batch._record.solution.beta[:, j], batch.se[:, j], batch.test(term, truth).pvalue
        assert_allclose(np.transpose(found), expected, rtol=1e-6)


@pytest.mark.optimised
def test_a_large_batch_by_the_machine_code_that_users_get(case):
    ys = np.stack([np.roll(case.table.y, j) for j in range(4)])
    found = case.batch(case.table, np.tile(ys, (policy.MAX_ROWS_IN_TURN, 1)))._record.solution
    jax.config.update("jax_disable_most_optimizations", True)  # as the other tests compiled them
    expected = [case.fit(case.table.assign(y=y)).objective for y in ys]
    assert_allclose(found.value, np.tile(expected, policy.MAX_ROWS_IN_TURN), rtol=1e-8)


@pytest.mark.parametrize("penalized", [False, True])
def test_leave_one_out_equals_a_refit(case, penalized):
    options = {"penalty": case.penalty(lambda size: -0.3 * size)} if penalized else {}
    without = case.fit(case.table, **options).leave_one_out().xs(case.term, level="term").iloc[0]
    refit = case.fit(case.table[~case.first_study()], **options)
    expected = record_of(refit).beta[case.term], *refit.confint(terms=case.term).iloc[0]
    assert_allclose(without[["estimate", "lower", "upper"]].astype(float), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["independent", "three-level"])
def test_influence_keeps_a_penalty_that_reads_the_studies(name):
    case = CASES[name]
    penalty = case.penalty(lambda size: -0.3 * size)
    refit = case.fit(case.table[~case.first_study()], penalty=penalty)
    found = case.fit(case.table, penalty=penalty).influence()
    assert found.tau2.iloc[0] == pytest.approx(refit.tau2, rel=1e-6)


def test_the_order_of_the_rows_does_not_matter(case, fit):
    shuffled = case.fit(case.table.sample(frac=1, random_state=1))
    assert_allclose(estimates(shuffled), estimates(fit), rtol=1e-6)
    assert_allclose(shuffled.confint(), fit.confint(), rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_the_units_do_not_matter(case, fit, factor):
    scaled, (of_estimate, of_tau2) = case.fit(case.in_units(factor)), case.powers
    limits = scaled.confint(terms=case.term) / factor**of_estimate
    assert_allclose(limits, fit.confint(terms=case.term), rtol=1e-6)
    assert of_tau2 is None or scaled.tau2 / factor**of_tau2 == pytest.approx(fit.tau2, rel=1e-6)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.special])
def test_the_maximum_is_never_below_that_of_a_special_case(name):
    """On nearly homogeneous data, where the maxima lie on and beside the boundary."""
    case, rng = CASES[name], np.random.default_rng(0)
    ys = np.sqrt(case.table.v.to_numpy() + 0.003) * rng.normal(size=(100, len(case.table)))
    general, special = (
        each.batch(case.table, ys)._record.solution for each in (case, case.special)
    )
    assert (general.value > special.value - 1e-6).all()
    for row in np.argsort(general.tau2 + (general.tau2 == 0))[:10]:  # those nearest a corner
        refit = case.fit(case.table.assign(y=ys[row]), solver="autodiff")
        assert refit.objective > general.value[row] - 1e-6


def test_a_changed_penalty_gives_a_changed_fit(case):
    rate = 0.1
    penalty = case.penalty(jax.jit(lambda size: -rate * size))
    before = case.fit(case.table, penalty=penalty)
    rate = 0.3
    expected = case.fit(case.table, penalty=case.penalty(lambda size: -0.3 * size))
    assert_allclose(estimates(case.fit(case.table, penalty=penalty)), estimates(expected), 1e-6)
    assert before.objective > expected.objective + 0.01


def test_a_new_value_of_a_hyperparameter_compiles_nothing(case, compilations):
    def objective(rate):
        return case.fit(case.table, penalty=case.penalty(lambda size: -rate * size)).objective

    first = objective(0.3)
    compilations.clear()
    assert objective(0.7) < first
    assert not compilations


def test_results_pickle(case, fit):
    batch = case.batch(case.table, np.stack([case.table.y] * 2))
    for result in fit, batch:
        restored = pickle.loads(pickle.dumps(result))
        assert_allclose(restored.test(case.term).pvalue, fit.test(case.term).pvalue, rtol=1e-9)

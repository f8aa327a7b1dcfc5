"""A researcher's penalty gets fits, tests, intervals and batches, with no derivative written."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from jaxmeta.analysis.inputs.options import estimator_for
from jaxmeta.inference.estimators import with_penalty
from jaxmeta.models.penalties.own import as_penalty
from jaxmeta.models.penalties.scale import has_own_scale, prior_in
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.runtime.binding import Bound
from tests import oracle

K = 13
y, v, X = oracle.regression(0, K, 2, tau2=0.2)
rows = np.random.default_rng(0).normal(X @ [0.3, 0.3], np.sqrt(v + 0.05), (6, K))
SIGNATURE = RandomEffects(y, v, X).signature()


def median(tau2, v, X):
    w = 1 / (v + tau2)
    return -0.5 * jnp.linalg.slogdet(X.T @ (w[:, None] * X))[1] - jnp.log(w @ w) / 6


def shrinking(tau2, v, X, rate):
    """It counts the studies, so it would notice any padding."""
    return -rate * len(v) * tau2


def ridge(tau2, v, X, beta, strength=5.0):
    return -strength * beta @ beta / 2


def shrunk(rate, y=y, v=v, X=X):
    return oracle.maximise(y, v, X, partial(shrinking, rate=rate)).tau2


def test_the_median_penalty_by_hand_is_the_built_in():
    def figures(fit):
        limits = fit.confint().to_numpy().ravel()
        return [fit.tau2, fit.objective, *fit.beta, *fit.se, fit.test(1).pvalue, *limits]

    found = figures(jm.fit(y, v, X, penalty=median))
    assert_allclose(found, figures(jm.fit(y, v, X, "median")), rtol=1e-9)


def test_the_median_penalty_by_hand_in_a_batch(compiled_batches):
    batch = jm.fit_batch(rows, v, X, penalty=median)
    fits = [jm.fit(row, v, X, "median") for row in rows]
    assert_allclose(batch.tau2, [fit.tau2 for fit in fits], rtol=1e-9)


def test_a_penalty_may_be_minus_infinity_at_zero():
    fit = jm.fit(np.full(K, 0.4), np.full(K, 0.1), X, penalty=lambda t, v, X: jnp.log(t) / 2)
    assert_allclose(fit.tau2, 0.1 / (K - 1), rtol=1e-9)


def test_in_a_ragged_batch_the_penalty_sees_only_the_studies_present():
    ragged = rows.copy()
    ragged[1, :4] = ragged[4, -4:] = ragged[5, 2:] = np.nan
    with pytest.warns(jm.AnalysisWarning, match="1 of 6 rows.*Row 5: Too few"):
        batch = jm.fit_batch(3 * ragged, v, X, penalty=partial(shrinking, rate=0.3))
    kept = ~np.isnan(ragged)
    expected = [shrunk(0.3, 3 * rows[i, kept[i]], v[kept[i]], X[kept[i]]) for i in range(5)]
    assert_allclose(batch.tau2, [*expected, np.nan], rtol=1e-6)


@pytest.mark.parametrize("bind", [partial, Partial])
def test_new_hyperparameters_compile_nothing(bind, compilations):
    def both(rate):
        penalty = bind(shrinking, rate=rate)
        return jm.fit(y, v, X, penalty=penalty).tau2, *jm.fit_batch([y], v, X, penalty=penalty).tau2

    both(0.1)
    compilations.clear()
    for rate in (0.2, 0.4):
        assert_allclose(both(rate), shrunk(rate), rtol=1e-6)
    assert not compilations


def test_a_changed_variable_is_read_again(compilations):
    def penalty(tau2, v, X):
        return shrinking(tau2, v, X, rate)

    for rate in (0.1, 0.4):
        compilations.clear()
        assert_allclose(jm.fit(y, v, X, penalty=penalty).tau2, shrunk(rate), rtol=1e-6)
    assert not compilations  # a plain Python number is an argument of the program too


def test_a_fit_keeps_the_penalty_that_it_was_made_with():
    rates = np.array([0.1, 0.1])
    fit = jm.fit(y, v, X, penalty=lambda tau2, v, X: shrinking(tau2, v, X, rates).sum())
    rates[0] = 0.5
    expected = oracle.ratio(y, v, X, {1: 0.0}, partial(shrinking, rate=0.2))
    assert_allclose(fit.test(1).statistic, expected, rtol=1e-9)
    assert_allclose(fit.first_order_bias()["tau2"], expected_bias(fit.tau2, -0.2 * K), rtol=1e-9)
    with pytest.raises(jm.InputError, match="has changed since the fit"):
        fit.leave_one_out()


def expected_bias(tau2, penalty_slope):
    """{2·slope − tr(WH)} / tr W²."""
    W = oracle.weights(tau2, v)
    leverage = np.trace(W @ X @ oracle.covariance(tau2, v, X) @ X.T @ W)
    return (2 * penalty_slope - leverage) / np.trace(W @ W)


def test_mpl_removes_the_first_order_bias_of_ml():
    ml = jm.fit(y, v, X, "ml")
    assert_allclose(ml.first_order_bias(), [0, 0, expected_bias(ml.tau2, 0)], 1e-9, atol=1e-14)
    assert_allclose(jm.fit(y, v, X).first_order_bias(), 0, atol=1e-14)


def test_ridge_matches_brute_force():
    fit, best = jm.fit(y, v, X, penalty=ridge), oracle.maximise(y, v, X, oracle.ml, ridge=5)
    assert_allclose([fit.tau2, *fit.beta], [best.tau2, *best.beta], rtol=1e-6)
    expected = oracle.ratio(y, v, X, {0: 0.1}, oracle.ml, ridge=5)
    assert_allclose(fit.test(0, 0.1).statistic, expected, rtol=1e-8)
    lower, upper = fit.confint().loc["x1"]
    ratios = [oracle.ratio(y, v, X, {1: limit}, oracle.ml, ridge=5) for limit in (lower, upper)]
    assert lower < fit.beta["x1"] < upper
    assert_allclose(ratios, stats.chi2.ppf(0.95, 1), rtol=1e-8)
    W = oracle.weights(0.05, v)
    beta = np.linalg.solve(X.T @ W @ X + 5 * np.eye(2), X.T @ W @ y)
    held = (np.log(np.diag(W)).sum() - (y - X @ beta) @ W @ (y - X @ beta) - 5 * beta @ beta) / 2
    assert_allclose(fit.profile("tau2", [0.05]).statistic, 2 * (best.value - held), rtol=1e-8)
    assert_allclose(fit.first_order_bias().iloc[:2], -5 * fit.cov @ fit.beta, rtol=1e-9)


def test_ridge_in_a_batch(compiled_batches):
    batch = jm.fit_batch(rows, v, X, penalty=ridge)
    expected = [oracle.maximise(row, v, X, oracle.ml, ridge=5).beta for row in rows]
    assert_allclose(batch.beta, expected, rtol=1e-6)
    expected = [oracle.ratio(row, v, X, {1: 0.0}, oracle.ml, ridge=5) for row in rows]
    assert_allclose(batch.test(1).statistic, expected, rtol=1e-8)


def test_ridge_with_a_study_left_out():
    found = jm.fit(y, v, X, penalty=ridge).leave_one_out(statistic="wald")
    expected = oracle.maximise(y[1:], v[1:], X[1:], oracle.ml, ridge=5)
    assert_allclose(found.estimate.iloc[:2], expected.beta, rtol=1e-6)


def test_what_does_not_apply_to_a_ridge_says_so():
    fit = jm.fit(y, v, X, penalty=ridge)
    with pytest.raises(jm.InputError, match="depends on beta"):
        fit.test(1, statistic="calibrated")
    with pytest.raises(jm.InputError, match="use autodiff"):
        jm.fit(y, v, X, penalty=ridge, solver="alternating")


def family(tau2, v, X, linear, log, shift, constant):
    return linear * tau2 + log * jnp.log(tau2 + shift) + constant


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constant": np.nan}, "returns NaN at tau2"),
        ({"shift": -0.01}, "returns NaN at tau2"),
        ({"constant": -np.inf}, "is -inf at every tau2"),
        ({"linear": 1.0}, "unbounded.*as tau2 grows"),
        ({"log": K / 2}, "no maximum.*as tau2 grows"),
        ({"log": -1.0, "shift": 0.0}, "unbounded.*as tau2 falls to 0"),
    ],
)
def test_a_faulty_penalty_is_diagnosed(changes, message):
    values = {"linear": 0.0, "log": 1.0, "shift": 1e-3, "constant": 0.0, **changes}
    equal = np.full(K, 1e-3)
    with pytest.raises(jm.InputError, match=message):
        jm.fit(y, equal, X, penalty=partial(family, **values))


def test_a_faulty_penalty_is_diagnosed_in_a_batch():
    with pytest.raises(jm.InputError, match="unbounded"):
        jm.fit_batch(rows, v, X, penalty=partial(shrinking, rate=-1.0))


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda tau2, v, X: tau2 / v, r"a scalar, not shape \(13,\)"),
        (lambda tau2, v, X: None, "a scalar, not NoneType"),
        (lambda tau2: -tau2, r"Write it as f\(tau2, v, X\)"),
        (lambda tau2, v, X: np.log(tau2), "with jax.numpy"),
        (lambda tau2, v, X: -tau2 if tau2 > 1 else 0.0, "jnp.where in place of if"),
    ],
)
def test_a_penalty_that_cannot_be_traced_is_explained(penalty, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(y, v, X, penalty=penalty)


@pytest.mark.parametrize(
    ("penalty", "size"),
    [
        (median, 16),
        (partial(shrinking, rate=0.1), K),
        (lambda tau2, v, X: -jnp.log(v + tau2).sum() / 4, K),
        (lambda tau2, v, X: -tau2 / v[0], K),
        (lambda tau2, v, X: -tau2 * (np.arange(K) / v).sum(), K),
        (lambda t, v, X: jnp.where(abs(t - 0.3) < 0.1, -jnp.log(v + t).sum(), -jnp.inf), K),
        (ridge, 16),
    ],
    ids=[
        "ignores them",
        "counts",
        "sums",
        "indexes",
        "has an array for them",
        "bounded",
        "has beta",
    ],
)
def test_absent_studies_are_added_only_if_the_penalty_cannot_tell(penalty, size):
    estimator = estimator_for("mpl", penalty)
    assert Bound(estimator, SIGNATURE, K).padded_size == size


def test_a_padded_penalty_compiles_nothing_for_another_k(compilations):
    jm.fit(y, v, X, penalty=median)
    compilations.clear()
    fit = jm.fit(y[:9], v[:9], X[:9], penalty=median)
    assert not compilations
    assert_allclose(fit.tau2, oracle.maximise(y[:9], v[:9], X[:9], oracle.median).tau2, rtol=1e-6)


@pytest.mark.parametrize(
    ("penalty", "kind"),
    [
        (median, "no scale"),
        (ridge, "no scale"),
        (lambda t, v, X: 0.7 * jm.core.penalties.median(t, v, X), "no scale"),
        (lambda t, v, X: jnp.log(jnp.linalg.det(X.T @ jnp.diag(1 / (v + t)) @ X)), "no scale"),
        (lambda t, v, X: median(t, v, X) - 2 * t, "prior"),
        (lambda t, v, X: jnp.where(t < 1, median(t, v, X), -jnp.inf), "prior"),
        (jm.core.penalties.gamma(2, 1), "prior"),
        (lambda t, v, X: jnp.where(t < 1, median(t, v, X), 0.0), "entangled"),
        (lambda t, v, X: -jnp.log1p(t / v.mean()), "entangled"),
        (lambda t, v, X: -(jnp.log(jnp.mean(v + t)) ** 2), "entangled"),
        (lambda t, v, X: -jnp.log(jnp.sum(v + t) + 1e6), "entangled"),
    ],
)
def test_only_a_penalty_that_needs_it_has_its_breakpoints_found_for_each_row(penalty, kind):
    traced = as_penalty(penalty, SIGNATURE, K, np.float32)
    own = "entangled" if prior_in(traced) is None else "prior"
    assert (own if has_own_scale(traced) else "no scale") == kind


def with_rule(kind, slope):
    """−τ², with a derivative by hand that is right if the slope is −1."""
    if kind == "jvp":
        linear = jax.custom_jvp(lambda t: -t)
        linear.defjvp(lambda t, change: (linear(*t), slope * change[0]))
    else:
        linear = jax.custom_vjp(lambda t: -t)
        linear.defvjp(lambda t: (-t, None), lambda _, change: (slope * change,))
    return lambda tau2, v, X: linear(tau2)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_corrected_derivative_rule_is_a_new_program(kind):
    wrong, right, again = (
        as_penalty(with_rule(kind, s), SIGNATURE, K, np.float32) for s in (-2, -1, -1)
    )
    assert wrong.function.program != right.function.program == again.function.program
    slopes = jax.jit(lambda f: jax.jvp(lambda t: f(t, v, X), (0.5,), (1.0,))[1])
    assert [slopes(wrong), slopes(right)] == [-2, -1]


def digests():
    return [Bound(with_penalty(with_rule(k, -1)), SIGNATURE, K)._digest for k in ("jvp", "vjp")]


def test_a_rule_has_the_same_fingerprint_in_another_process():
    code = "from tests.analysis.test_own_penalty import *\nprint(digests())"
    here = digests()
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str(here)


def test_a_priors_own_beta_is_explained():
    def inverse_gamma(tau2, v, X, beta=10.0):
        return -2 * jnp.log(tau2) - beta / tau2

    with pytest.raises(jm.InputError, match=r"beta=10.0 is taken for the coefficients.*rename"):
        jm.fit(y, v, X, penalty=inverse_gamma)
    with pytest.warns(jm.AnalysisWarning, match="taken for the coefficients"):
        as_penalty(lambda tau2, v, X, beta=10.0: -jnp.sum(beta / tau2), SIGNATURE, K, np.float32)
    assert not with_penalty(partial(inverse_gamma, beta=10.0)).involves_beta

"""Bias reduction for three models, none of which supplies a derivative."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from jaxmeta.core.model import Model
from jaxmeta.errors import AnalysisWarning, InputError
from jaxmeta.numerics.quadrature import finite_support, gauss_hermite
from jaxmeta.solvers.adjusted_score import Terms, find_adjusted_root

pytestmark = pytest.mark.usefixtures("x64")


def mean_and_variance(theta, v, x):
    return x @ theta[:-1], v + theta[-1]


def normal(theta, y, v, x):
    mean, variance = mean_and_variance(theta, v, x)
    return -(jnp.log(variance) + (y - mean) ** 2 / variance) / 2


RANDOM_EFFECTS = Model(normal, gauss_hermite(mean_and_variance))


def test_the_papers_model_gives_mpl_in_any_units():
    rng = np.random.default_rng(0)
    v, X = rng.uniform(0.05, 0.5, 10), np.column_stack([np.ones(10), rng.uniform(1990, 2020, 10)])
    y = rng.normal(size=10)
    contrasts = np.linalg.svd(X)[0][:, 2:]

    def restricted_score(tau2):
        P = contrasts @ np.linalg.solve(contrasts.T * (v + tau2) @ contrasts, contrasts.T)
        return y @ P @ P @ y - np.trace(P)

    tau2 = optimize.brentq(restricted_score, 0, 10, xtol=1e-14)
    root_w = (v + tau2) ** -0.5
    want = np.append(np.linalg.lstsq(X * root_w[:, None], y * root_w)[0], tau2)
    for unit in (1, 1e-8, 1e8):
        units = np.array([unit, unit, unit**2])
        for start in ([0, 0, 0.1], [50, 0, 1e-3], [0, 0, 1e4]):
            fit = RANDOM_EFFECTS.solve(start * units, y * unit, v * unit**2, X)
            assert fit.converged
            assert_allclose(fit.theta / units, want, rtol=1e-9)


def binomial(theta, y, n, x):
    gammaln = jax.scipy.special.gammaln
    return y * (x @ theta) - n * jnp.logaddexp(0, x @ theta) - gammaln(y + 1) - gammaln(n - y + 1)


LOGIT = Model(binomial, finite_support(np.arange(6)))
TRIALS = np.array([3.0, 5, 2, 4, 5, 1])
DOSES = np.column_stack([np.ones(6), [-2, -1, -0.5, 0.5, 1.5, 3]])
MIXED, SEPARATED = np.array([0.0, 2, 0, 3, 3, 1]), np.array([0.0, 0, 0, 4, 5, 1])


def logit_root(y, firth):
    """Solve Xᵀ{y − nπ + h(½ − π)} = 0, where h holds the leverages, or is zero for ML."""

    def equations(theta):
        chance = special.expit(DOSES @ theta)
        basis = np.linalg.qr(DOSES * np.sqrt(TRIALS * chance * (1 - chance))[:, None])[0]
        return DOSES.T @ (y - TRIALS * chance + firth * (basis**2).sum(axis=1) * (0.5 - chance))

    return optimize.root(equations, np.zeros(2), tol=1e-14).x


@pytest.mark.parametrize("y", [MIXED, SEPARATED, 0 * MIXED], ids=["mixed", "separated", "none"])
@pytest.mark.parametrize("start", [[0.0, 0.0], [8.0, -6.0]])
def test_the_logit_gives_firths_estimate(y, start):
    fit = LOGIT.solve(np.array(start), y, TRIALS, DOSES)
    assert fit.converged
    assert_allclose(fit.theta, logit_root(y, firth=True), rtol=1e-9)


def test_maximum_likelihood_converges_only_where_it_is_finite():
    solve = partial(LOGIT.solve, np.zeros(2), adjusted=False)
    assert not solve(SEPARATED, TRIALS, DOSES).converged
    assert not solve(TRIALS, TRIALS, DOSES).converged
    fit = solve(MIXED, TRIALS, DOSES)
    assert fit.converged
    assert_allclose(fit.theta, logit_root(MIXED, firth=False), rtol=1e-9)


def test_a_root_just_past_a_bound_stops_at_the_bound():
    def terms_at(theta):
        return Terms(-jnp.sum((theta - 1) ** 2) / 2, 1 - theta, jnp.full(1, -1.01), jnp.eye(1))

    root, (converged, _) = find_adjusted_root(terms_at, jnp.ones(1), 100, (0.0, jnp.inf))
    assert converged
    assert root == 0


def test_failures_are_flagged():
    assert not LOGIT.solve(np.zeros(2), MIXED * np.nan, TRIALS, DOSES).converged
    assert not LOGIT.solve(np.zeros(2), MIXED, TRIALS, np.ones((6, 2))).converged


def test_the_root_has_the_derivative_of_the_empirical_logit():
    def estimate(y):
        return LOGIT.solve(jnp.zeros(1), y[None], np.array([5.0]), np.ones((1, 1))).theta[0]

    value, slope = jax.jit(jax.value_and_grad(estimate))(1.0)
    assert_allclose([value, slope], [np.log(1.5 / 4.5), 1 / 1.5 + 1 / 4.5], rtol=1e-10)


@pytest.mark.optimised
def test_location_scale_bias_matches_simulation_and_is_removed():
    def moments(theta, v, z):
        return theta[0], v + jnp.exp(theta[1:] @ z)

    def log_density(theta, y, v, z):
        mean, variance = moments(theta, v, z)
        return -(jnp.log(variance) + (y - mean) ** 2 / variance) / 2

    model, rng = Model(log_density, gauss_hermite(moments)), np.random.default_rng(0)
    k, replicates, theta = 40, 4000, np.array([0.3, 0.0, 0.5])
    v, Z = rng.uniform(0.01, 0.05, k), np.column_stack([np.ones(k), np.arange(k) < 8])
    y = rng.normal(theta[0], np.sqrt(v + np.exp(Z @ theta[1:])), (replicates, k))
    predicted = np.asarray(model.first_order_bias(theta, v, Z))

    for adjusted, want in [(False, predicted), (True, 0)]:
        solve = partial(model.solve, theta, adjusted=adjusted)
        fits = jax.jit(jax.vmap(solve, (0, None, None)))(y, v, Z)
        assert np.all(fits.converged)
        errors = np.asarray(fits.theta) - theta
        noise = errors.std(axis=0) / np.sqrt(replicates)
        assert np.all(np.abs(errors.mean(axis=0) - want) < 3 * noise)
        assert np.all(np.abs(predicted[1:]) > 8 * noise[1:])


def test_more_nodes_serve_an_outcome_that_is_not_normal():
    def logistic(theta, y, scale):
        z = (y - theta[0]) / scale
        return -z - 2 * jnp.logaddexp(0, -z)

    def moments(theta, scale):
        return theta[0], (np.pi * scale) ** 2 / 3

    arguments = np.array([0.7]), np.array([1.0, 2.0])
    fine, coarse = (Model(logistic, gauss_hermite(moments, nodes)) for nodes in (150, 4))
    assert_allclose(fine.fisher_information(*arguments), [[(1 + 1 / 4) / 3]], rtol=1e-6)
    assert fine.rule_error(*arguments) < 1e-6 < 0.01 < coarse.rule_error(*arguments)


def test_rule_error_reveals_a_support_cut_short():
    theta = np.array([0.5, 0.5])
    assert LOGIT.rule_error(theta, TRIALS, DOSES) < 1e-12
    assert LOGIT.rule_error(theta, TRIALS + 2, DOSES) > 0.1


def test_an_inadequate_rule_does_not_converge():
    def poisson(theta, y, x):
        return y * (x @ theta) - jnp.exp(x @ theta) - jax.scipy.special.gammaln(y + 1)

    model, X = Model(poisson, finite_support(np.arange(60))), np.ones((2, 1))
    theta, converged, _ = model.solve(np.ones(1), np.array([5.0, 8.0]), X)
    assert converged
    assert_allclose(np.exp(theta), 13.5 / 2, rtol=1e-10)
    with pytest.warns(AnalysisWarning, match="rule is inadequate.*rule_error = 0.9"):
        assert not model.solve(np.full(1, 4.0), np.array([70.0, 82.0]), X).converged


def test_single_precision_stays_single():
    single = [array.astype(np.float32) for array in (np.zeros(2), MIXED, TRIALS, DOSES)]
    assert jax.eval_shape(LOGIT.solve, *single).theta.dtype == np.float32


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LOGIT.score(np.zeros(2), MIXED[:-1], TRIALS, DOSES), "one row per study"),
        (lambda: LOGIT.score(0.0, MIXED, TRIALS, DOSES), "theta must be a vector"),
        (lambda: LOGIT.first_order_bias(np.zeros(2)), "at least one covariate"),
        (lambda: LOGIT.loglik(np.zeros(2), DOSES, TRIALS, DOSES), "one number"),
        (lambda: gauss_hermite(None, nodes=3), "4 or more"),
        (lambda: finite_support(5), "every possible outcome"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()

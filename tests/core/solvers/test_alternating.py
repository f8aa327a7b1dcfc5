"""The paper's algorithm against the same steps taken with NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxmeta.core.penalties import mpl
from jaxmeta.errors import InputError
from jaxmeta.solvers.one_variance.alternating import alternate

pytestmark = pytest.mark.usefixtures("x64")

MAX_STEPS = 40
Y = np.array([0.3, -0.9, 1.4, 0.2, 2.1, -0.4, 0.8])
V = np.array([0.02, 0.5, 0.1, 0.9, 0.3, 0.05, 0.2])
X = np.column_stack([np.ones(7), [3, 1, 4, 1, 5, 9, 2]])


@jax.jit
def solve(y, v, X, start, log_weight):
    def penalty(tau2, v, X):
        return mpl(tau2, v, X) + log_weight * jnp.log(jnp.where(log_weight == 0, 1.0, tau2))

    def tau2_and_fit(y):
        fit = alternate(y, v, X, penalty, start, MAX_STEPS)
        return fit.tau2, fit

    return jax.grad(tau2_and_fit, has_aux=True)(y)[::-1]


def steps_by_hand(y, tau2, log_weight):
    def adjusted_score(tau2, beta):
        w = 1 / (V + tau2)
        leverages = np.sum(np.linalg.qr(X * np.sqrt(w)[:, None])[0] ** 2, axis=1)
        return (w**2 @ (y - X @ beta) ** 2 - w @ (1 - leverages)) / 2 + log_weight / tau2

    for _ in range(MAX_STEPS):
        root_w = (V + tau2) ** -0.5
        beta = np.linalg.lstsq(X * root_w[:, None], y * root_w)[0]
        tau2 = optimize.brentq(adjusted_score, 1e-9, 100, (beta,), xtol=1e-15)
        yield [*beta, tau2]


@pytest.mark.parametrize(
    ("y", "start", "log_weight"), [(Y, 0.0, 0.0), (Y, 1e6, 0.0), (Y / 100, 0.0, 0.5)]
)
def test_the_trace_is_the_papers_iteration(y, start, log_weight):
    fit, _ = solve(y, V, X, start, log_weight)
    want = np.array(list(steps_by_hand(y, start, log_weight)))
    assert fit.converged
    assert 2 < fit.steps < MAX_STEPS
    assert_allclose(np.column_stack([fit.trace.beta, fit.trace.tau2]), want, rtol=1e-9)
    assert_allclose([*fit.beta, fit.tau2], want[-1], rtol=1e-9)
    assert np.diff(fit.trace.objective).min() > -1e-12
    assert_allclose(fit.value, fit.trace.objective[-1], rtol=1e-13)


def test_equal_variances_give_the_residual_variance_and_its_derivative():
    residuals = Y - X @ np.linalg.lstsq(X, Y)[0]
    fit, slope = solve(Y, np.full(7, 0.1), X, 0.0, 0.0)
    assert_allclose(fit.tau2, residuals @ residuals / 5 - 0.1, rtol=1e-12)
    assert_allclose(slope, 2 * residuals / 5, rtol=1e-10)


def test_the_boundary_is_exact_and_has_zero_derivative():
    fit, slope = solve(Y / 100, V, X, 5.0, 0.0)
    assert fit.converged
    assert fit.tau2 == 0
    assert not np.any(slope)


@pytest.mark.parametrize(("unit", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e5)])
def test_units_do_not_matter(unit, shift):
    fit, _ = solve(Y * unit + shift, V * unit**2, X + np.array([0, 2000]), 1.0, 0.0)
    assert fit.converged
    assert_allclose(fit.tau2 / unit**2, list(steps_by_hand(Y, 0, 0))[-1][-1], rtol=1e-8)


@pytest.mark.parametrize("log_weight", [np.nan, 10.0, 2.5, -10.0])
def test_objectives_without_a_maximum_are_flagged(log_weight):
    assert not solve(Y, V, X, 1.0, log_weight)[0].converged


def test_running_out_of_steps_is_flagged_in_each_row_of_a_batch():
    batch = jax.jit(jax.vmap(lambda y: alternate(y, V, X, max_steps=2)))(np.stack([Y, Y / 100]))
    assert batch.converged.tolist() == [False, True]
    assert batch.steps.tolist() == [2, 1]


def test_bad_options_are_explained():
    with pytest.raises(InputError, match="cannot depend on beta"):
        alternate(Y, V, X, lambda tau2, v, X, beta: -beta @ beta)
    with pytest.raises(InputError, match="max_steps"):
        alternate(Y, V, X, max_steps=0)

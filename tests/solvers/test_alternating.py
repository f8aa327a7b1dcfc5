"""The paper's algorithm against the same steps taken with NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxmeta import core
from jaxmeta.core.penalties import mpl
from jaxmeta.errors import InputError
from jaxmeta.models.penalties.built_in import as_built_in
from jaxmeta.models.penalties.own import as_penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.solvers.one_variance import alternating

pytestmark = pytest.mark.usefixtures("x64")

MAX_STEPS = 40
Y = np.array([0.3, -0.9, 1.4, 0.2, 2.1, -0.4, 0.8])
V = np.array([0.02, 0.5, 0.1, 0.9, 0.3, 0.05, 0.2])
X = np.column_stack([np.ones(7), [3, 1, 4, 1, 5, 9, 2]])


def traced(model, log_weight):
    def penalty(tau2, v, X):
        return mpl(tau2, v, X) + log_weight * jnp.log(jnp.where(log_weight == 0, 1.0, tau2))

    return as_penalty(penalty, model.signature(), len(model.y), float)


@jax.jit
def iterate(y, v, X, log_weight):
    model = RandomEffects(y, v, X)
    return alternating.alternate(model, traced(model, log_weight))


@jax.jit
@jax.value_and_grad
def tau2_and_slope(y, v):
    return core.solve(y, v, X, solver="alternating").tau2


def steps_by_hand(y, log_weight):
    def adjusted_score(tau2, beta):
        w = 1 / (V + tau2)
        leverages = np.sum(np.linalg.qr(X * np.sqrt(w)[:, None])[0] ** 2, axis=1)
        return (w**2 @ (y - X @ beta) ** 2 - w @ (1 - leverages)) / 2 + log_weight / tau2

    tau2 = 0.0
    for _ in range(MAX_STEPS):
        root_w = (V + tau2) ** -0.5
        beta = np.linalg.lstsq(X * root_w[:, None], y * root_w)[0]
        tau2 = optimize.brentq(adjusted_score, 1e-9, 100, (beta,), xtol=1e-15)
        yield [*beta, tau2]


@pytest.mark.parametrize(("y", "log_weight"), [(Y, 0.0), (Y / 100, 0.5)])
def test_the_trace_is_the_papers_iteration(y, log_weight):
    fit, trace, steps = iterate(y, V, X, log_weight)
    want, rows = np.array(list(steps_by_hand(y, log_weight))), np.column_stack(trace)[:steps]
    assert fit.converged
    assert 2 < steps < MAX_STEPS
    assert_allclose(rows[:, :-1], want[:steps], rtol=1e-9)
    assert_allclose([*fit.beta, fit.tau2], want[-1], rtol=1e-9)
    assert np.diff(rows[:, -1]).min() > -1e-12
    assert_allclose(fit.value, rows[-1, -1], rtol=1e-13)


def test_equal_variances_give_the_residual_variance_and_its_derivative():
    residuals = Y - X @ np.linalg.lstsq(X, Y)[0]
    tau2, slope = tau2_and_slope(Y, np.full(7, 0.1))
    assert_allclose(tau2, residuals @ residuals / 5 - 0.1, rtol=1e-12)
    assert_allclose(slope, 2 * residuals / 5, rtol=1e-10)


def test_the_boundary_is_exact_and_has_zero_derivative():
    tau2, slope = tau2_and_slope(Y / 100, V)
    assert tau2 == 0
    assert not np.any(slope)


@pytest.mark.parametrize(("unit", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e5)])
def test_units_do_not_matter(unit, shift):
    fit, *_ = iterate(Y * unit + shift, V * unit**2, X + np.array([0, 2000]), 0.0)
    assert fit.converged
    assert_allclose(fit.tau2 / unit**2, list(steps_by_hand(Y, 0))[-1][-1], rtol=1e-8)


@pytest.mark.parametrize("log_weight", [np.nan, 10.0, 2.5, -10.0])
def test_objectives_without_a_maximum_are_flagged(log_weight):
    assert not iterate(Y, V, X, log_weight)[0].converged


def test_running_out_of_steps_is_flagged_in_each_row_of_a_batch(monkeypatch):
    monkeypatch.setattr(alternating, "MAX_STEPS", 2)

    def one(y):
        return alternating.alternate(RandomEffects(y, V, X), as_built_in(mpl))

    fits, _, steps = jax.jit(jax.vmap(one))(np.stack([Y, Y / 100]))
    assert fits.converged.tolist() == [False, True]
    assert steps.tolist() == [2, 1]


def test_a_penalty_on_beta_is_refused():
    with pytest.raises(InputError, match="depends on beta"):
        core.solve(Y, V, X, lambda tau2, v, X, beta: -beta @ beta, solver="alternating")

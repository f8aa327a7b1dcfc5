"""The general solver against brute force. One penalty with weights serves all, to compile once."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxmeta import core
from jaxmeta.core.penalties import mpl
from jaxmeta.models.contrast import contrast_of
from jaxmeta.models.penalties.own import as_penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.solvers import general
from jaxmeta.solvers.solution import Null

pytestmark = pytest.mark.usefixtures("x64")

N, K = 24, 6
NO_WEIGHTS = dict.fromkeys(["mpl", "ridge", "log", "root", "linear"], 0.0)
NONE_FIXED = np.full(2, np.nan)


def blend(weights, tau2, v, X, beta):
    log_tau2 = jnp.log(jnp.where(weights["log"] == 0, 1.0, tau2))
    of_tau2 = weights["log"] * log_tau2 + weights["root"] * tau2**0.5 + weights["linear"] * tau2
    return weights["mpl"] * mpl(tau2, v, X) - weights["ridge"] / 2 * beta @ beta + of_tau2


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, None))
def solve_and_differentiate(y, v, X, weights):
    def estimates(y, weights):
        fit = core.solve(y, v, X, partial(blend, weights), solver="autodiff")
        return jnp.append(fit.beta, jnp.array([fit.tau2, fit.value])), fit

    return jax.jacrev(estimates, (0, 1), has_aux=True)(y, weights)


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, None, None))
def solve_restricted(y, v, X, weights, held):
    model = RandomEffects(y, v, X)
    penalty = as_penalty(partial(blend, weights), model.signature(), K, y.dtype)
    return (), general.maximise(model, penalty, Null(contrast_of([0, 1], 2), held))


def solve(y, v, X, held=NONE_FIXED, **weights):
    weights = {name: float(weight) for name, weight in (NO_WEIGHTS | weights).items()}
    if held is NONE_FIXED:
        found = solve_and_differentiate(y, v, X, weights)
    else:
        found = solve_restricted(y, v, X, weights, held)
    slopes, fit = jax.tree.map(np.asarray, found)
    return fit, slopes


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    v = 10 ** rng.uniform(-3, 1, (N, K))
    X = np.stack([np.ones((N, K)), rng.normal(size=(N, K))], axis=-1)
    y = rng.standard_t(3, (N, K)) * np.sqrt(v + 10 ** rng.uniform(-4, 0, (N, 1)))
    return y + rng.choice([0, 4], (N, 1)), v, X


def profile(tau2, y, v, X, held, weights):
    """The ridge estimate of β and the objective there, for real or complex values of τ²."""
    free, beta = np.isnan(held), np.zeros((len(tau2), 2), tau2.dtype) + np.nan_to_num(held)
    w, Z = 1 / (v + tau2[:, None]), X[:, free]
    normal = np.einsum("gk,ki,kj->gij", w, Z, Z) + weights["ridge"] * np.eye(free.sum())
    beta[:, free] = np.linalg.solve(normal, ((w * (y - beta @ X.T)) @ Z)[..., None])[..., 0]
    value = np.sum(np.log(w) - w * (y - beta @ X.T) ** 2, axis=1) / 2
    value -= weights["mpl"] / 2 * np.log(np.linalg.det(np.einsum("gk,ki,kj->gij", w, X, X)))
    value -= weights["ridge"] / 2 * np.sum(beta**2, axis=1)
    return beta, value + weights["log"] * np.log(tau2) + weights["root"] * np.sqrt(tau2)


def brute_force(*problem):
    """(β, τ², objective) at the best of a dense grid, refined by a complex-step slope."""
    grid = np.append(1e-100, np.logspace(-9, 5, 1000))
    best = np.argmax(profile(grid, *problem)[1])

    def slope(tau2):
        return profile(np.array([tau2 + 1e-30j]), *problem)[1][0].imag

    tau2 = optimize.brentq(slope, grid[best - 1], grid[best + 1], xtol=1e-18) if best else grid[0]
    beta, value = profile(np.array([tau2]), *problem)
    return [*beta[0], tau2 if best else 0.0, value[0]]


def stacked(fit):
    return np.column_stack([fit.beta, fit.tau2, fit.value])


@pytest.mark.parametrize(
    ("weights", "held"),
    [
        ({}, NONE_FIXED),
        ({"mpl": 1}, NONE_FIXED),
        ({"mpl": 1, "ridge": 1}, NONE_FIXED),
        ({"ridge": 1e8}, NONE_FIXED),
        ({"log": 0.5}, NONE_FIXED),
        ({"mpl": 1, "root": -2}, NONE_FIXED),
        ({"mpl": 1, "ridge": 1}, np.array([np.nan, 0.1])),
        ({"mpl": 1}, np.array([0.0, 0.0])),
    ],
)
def test_finds_the_global_maximum(data, weights, held):
    fit, _ = solve(*data, held, **weights)
    want = np.array(
        [brute_force(*row, held, NO_WEIGHTS | weights) for row in zip(*data, strict=True)]
    )
    assert fit.converged.all()
    # A coefficient shrunk to 1e-8 keeps the rounding error of the effects, which are near 1.
    assert_allclose(fit.beta, want[:, :2], rtol=1e-9, atol=1e-15)
    # With no absolute tolerance, a τ² of zero must be exact.
    assert_allclose(stacked(fit)[:, 2:], want[:, 2:], rtol=1e-9)
    assert (fit.tau2 == 0).any() == ("log" not in weights)


@pytest.mark.parametrize(
    ("unit", "shift", "year"), [(1e-8, 0, 0), (1e8, 0, 0), (1, 1e5, 0), (1, 0, 2000)]
)
def test_units_do_not_matter(data, unit, shift, year):
    y, v, X = data
    want, _ = solve(y, v, X, mpl=1)
    fit, _ = solve(y * unit + shift, v * unit**2, X + np.array([0, year]), mpl=1)
    assert fit.converged.all()
    assert_allclose(fit.tau2 / unit**2, want.tau2, rtol=1e-6)
    assert_allclose(fit.beta[:, 1] / unit, want.beta[:, 1], rtol=1e-6)


def test_a_slope_of_exactly_zero_at_the_boundary(data):
    X, v = data[2], np.ones((N, K))
    residuals = np.linalg.svd(X)[0][..., -1]
    fit, _ = solve(residuals * np.sqrt(K - 2), v, X, mpl=1)
    assert fit.converged.all()
    assert not fit.tau2.any()


def test_leaves_a_boundary_where_the_slope_is_barely_positive(data):
    y, v, X = data
    held, tiny = NONE_FIXED, np.array([1e-30j])
    slopes = [profile(tiny, *row, held, NO_WEIGHTS)[1][0].imag for row in zip(*data, strict=True)]
    # The slope at zero is ½(y² · constant − tr W), so scaling the effects can set it to anything.
    trace = np.sum(1 / v, axis=1)
    y = y * np.sqrt(trace * (1 + 1e-4) / (2e30 * np.array(slopes) + trace))[:, None]
    fit, _ = solve(y, v, X)
    want = np.array([brute_force(*row, held, NO_WEIGHTS) for row in zip(y, v, X, strict=True)])
    assert fit.converged.all()
    assert_allclose(stacked(fit), want, rtol=1e-9)


@pytest.mark.parametrize(
    "weights",
    [{"linear": np.nan}, {"linear": 1e-3}, {"log": K}, {"log": -1e-3}, {"ridge": -1}],
    ids=["NaN", "local maximum only", "no maximum", "pole at zero", "unbounded in beta"],
)
def test_objectives_without_a_maximum_are_flagged(data, weights):
    assert not solve(*data, **weights)[0].converged.any()


def test_an_asymptote_is_not_a_maximum(data):
    assert not solve(*data, log=K / 2)[0].converged.any()


def test_a_bad_data_set_spoils_no_other(data):
    y, v, X = data
    want, _ = solve(y, v, X)
    y[0, 0] = np.nan
    fit, _ = solve(y, v, X)
    assert fit.converged.tolist() == [False] + [True] * (N - 1)
    assert_allclose(stacked(fit)[1:], stacked(want)[1:], rtol=1e-12)


@pytest.mark.parametrize("moved", ["y", "ridge", "root"])
def test_derivatives_match_finite_differences(data, moved):
    y, v, X = data

    def solve_at(step):
        by = dict.fromkeys(["y", "ridge", "root"], 0) | {moved: step}
        shifted = y + by["y"] * np.eye(K)[0]
        return solve(shifted, v, X, mpl=1, ridge=0.5 + by["ridge"], root=by["root"] - 0.1)

    fit, (by_y, by_weights) = solve_at(0)
    got = (by_weights | {"y": by_y[..., 0]})[moved]
    want = (stacked(solve_at(1e-6)[0]) - stacked(solve_at(-1e-6)[0])) / 2e-6
    assert 0 < np.sum(fit.tau2 == 0) < N
    assert_allclose(got, want, rtol=1e-6, atol=1e-7)


def test_single_precision_stays_single_and_calls_no_lapack(data):
    single = [array.astype(np.float32) for array in data]
    lowered = jax.jit(jax.vmap(partial(core.solve, solver="autodiff"))).lower(*single)
    assert lowered.out_info.beta.dtype == lowered.out_info.value.dtype == np.float32
    assert "lapack" not in lowered.as_text()

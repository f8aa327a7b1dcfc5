from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxmeta import InputError, core
from jaxmeta.models.penalties.breakpoints import breakpoints_of
from jaxmeta.models.penalties.built_in import as_built_in
from jaxmeta.models.penalties.own import as_penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.solvers.one_variance import search
from jaxmeta.solvers.one_variance.maximum import _quickly, maximise
from jaxmeta.solvers.one_variance.profile import Profile
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")

ROWS, K = 3001, 6  # not a whole number of tiles


def hard_data(rows=ROWS, seed=0):
    """Variances over six powers of ten and t₃ errors: several percent have two maxima."""
    rng = np.random.default_rng(seed)
    v = 10 ** rng.uniform(-4, 2, (rows, K))
    return rng.standard_t(3, (rows, K)) * np.sqrt(v), v


def objective(tau2, y, v, name):
    w = 1 / (v + tau2[:, None])
    mean = (w * y).sum(1, keepdims=True) / w.sum(1, keepdims=True)
    value = (np.log(w) - w * (y - mean) ** 2).sum(1) / 2
    if name != "ml":
        value -= np.log(w.sum(1)) / 2
    return value - np.log((w**2).sum(1)) / 6 if name == "median" else value


def weighted(weight, *args):
    return weight * core.penalties.mpl(*args)


def built_in(name):
    """As an argument, so that all of them share one compilation."""
    return as_built_in(getattr(core.penalties, name)).shared(with_all=True)


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, None))
def solve_rows(y, v, penalty):
    return maximise(RandomEffects(y, v, jnp.ones((K, 1))), penalty)


solve_row = jax.jit(lambda y, v, penalty: maximise(RandomEffects(y, v, jnp.ones((K, 1))), penalty))


@pytest.mark.parametrize("name", ["ml", "mpl", "median"])
def test_no_point_of_a_dense_search_is_higher(name):
    y, v = hard_data()
    found = jax.tree.map(np.asarray, solve_rows(y, v, built_in(name)))
    grid = np.append(0, np.geomspace(1e-7, 1e7, 1200))
    dense = np.array([objective(np.full(ROWS, tau2), y, v, name) for tau2 in grid])
    assert found.converged.all()
    np.testing.assert_allclose(found.value, objective(found.tau2, y, v, name), atol=1e-9)
    assert (found.value >= dense.max(0) - 1e-10).all()
    assert (found.peaks[:, 1] != found.tau2).sum() > 30, "the data should be hard"
    assert (found.tau2 == 0).sum() > 100, "the boundary is exactly 0"


def test_a_batch_agrees_with_single_fits_and_a_bad_row_spoils_no_other():
    y, v = hard_data()
    y[3, 0], v[4, 1], v[5, 2], y[6, 3] = np.nan, -1.0, 0.0, np.inf
    found = solve_rows(y, v, built_in("mpl"))
    assert np.flatnonzero(~np.asarray(found.converged)).tolist() == [3, 4, 5, 6]
    assert np.isnan(found.beta[3:7]).all()
    rows = [*range(7, 200), ROWS - 1]
    singles = [core.solve(y[row], v[row]).tau2 for row in rows]
    np.testing.assert_allclose(found.tau2[np.array(rows)], singles, rtol=1e-9, atol=1e-15)


# Powers of two near 1e∓25, so that the change of units does not itself round the data.
@pytest.mark.parametrize("scale", [2.0**-83, 2.0**83])
def test_a_batch_is_right_in_units_that_single_precision_cannot_hold(scale):
    y, v = hard_data()
    penalty = built_in("mpl")
    plain, scaled = solve_rows(y, v, penalty), solve_rows(y * scale, v * scale**2, penalty)
    np.testing.assert_allclose(scaled.tau2 / scale**2, plain.tau2, rtol=1e-9, atol=1e-15)


def traced(penalty, k):
    model = RandomEffects(np.zeros(k), np.ones(k), np.ones((k, 1)))
    return as_penalty(penalty, model.signature(), k, np.float64)


@pytest.mark.optimised
@pytest.mark.parametrize("penalty", [core.penalties.mpl, core.penalties.gamma(2, 1)])
def test_easy_data_seldom_need_the_second_pass(penalty):
    rng = np.random.default_rng(1)
    v = rng.uniform(0.009, 0.6, (2000, 10))
    y = rng.normal(size=v.shape) * np.sqrt(v + 0.03)
    penalty, X = traced(penalty, 10), jnp.ones((10, 1))
    prior = breakpoints_of(penalty, v[0], X) if penalty.is_own else None

    def certain(y, v):
        return _quickly(Profile(RandomEffects(y, v, X), penalty), prior)[1]

    assert jax.jit(jax.vmap(certain))(y, v).mean() > 0.98


@pytest.mark.parametrize(("shape", "rate"), [(1.0, 1.0), (1.1, 3.0), (2.0, 1.0), (1.5, 30.0)])
def test_a_batch_under_a_prior_is_at_the_highest_point_of_a_dense_search(shape, rate):
    y, v = hard_data()
    found = np.asarray(solve_rows(y, v, traced(core.penalties.gamma(shape, rate), K)).tau2)

    def posterior(tau2):
        prior = stats.gamma.logpdf(np.sqrt(tau2), shape, scale=1 / rate)
        return objective(tau2, y, v, "ml") + prior

    dense = np.max([posterior(np.full(ROWS, t)) for t in np.geomspace(1e-9, 1e5, 600)], axis=0)
    assert (posterior(found) >= dense - 1e-10).all()


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, None))
@jax.jacfwd
@jax.jacfwd
@jax.jacfwd
def third_derivatives(t, y, v, penalty):
    X = jnp.stack([jnp.ones(K), jnp.arange(K) ** 2.0], axis=1)
    up, down = Profile(RandomEffects(y, v, X), penalty).slope_terms(jnp.exp(t) - v.min())
    return jnp.log(up / down)


@pytest.mark.parametrize("name", ["ml", "mpl"])
def test_the_bound_on_the_third_derivative_holds(name):
    penalty = as_built_in(getattr(core.penalties, name)).shared()
    y, v = hard_data(20_000)
    t = np.log(v.min(1)) + np.random.default_rng(2).uniform(0, 14, len(v))
    third = np.abs(third_derivatives(t, y, v, penalty))
    assert 0.5 < third.max() < search.THIRD_DERIVATIVE_BOUND


def test_equal_variances_have_closed_forms():
    y, v = np.array([-3.0, -1.0, 0.5, 1.0, 2.0, 4.0]), np.full(K, 0.3)
    squares = np.sum((y - y.mean()) ** 2)
    for name, divisor in {"ml": K, "mpl": K - 1, "median": K - 1 - 2 / 3}.items():
        found = solve_row(y, v, built_in(name))
        assert found.tau2 == pytest.approx(squares / divisor - 0.3, rel=1e-12)


@pytest.mark.parametrize("smallest", [1e-8, 1e-14, 1e-20])
def test_one_overwhelming_study(smallest):
    y, v = np.array([0.3, -1.0, 0.5, 1.9, 2.0, -0.4]), np.array([smallest, 0.2, 0.3, 0.1, 0.5, 1.0])
    best = optimize.minimize_scalar(
        lambda t: -objective(np.array([t]), y[None], v[None], "mpl")[0],
        bounds=(0.1, 10),
        options={"xatol": 1e-12},
    )
    assert core.solve(y, v).tau2 == pytest.approx(best.x, rel=1e-6)


def test_a_penalty_can_put_the_maximum_far_past_the_data():
    def mixture(tau2, v, X):
        return jnp.logaddexp(0.0, 200 - (jnp.log1p(tau2) - 14) ** 2)

    y, v, X = oracle.regression(0, K, 1)
    # Out there the likelihood falls as −(K/2) log τ², which moves the mode down by K/4.
    assert np.log(core.solve(y, v, X, mixture).tau2) == pytest.approx(14 - K / 4, abs=1e-4)


def test_gradients_match_finite_differences_of_a_brute_force_fit():
    y, v, X = oracle.regression(3, 9, 2, tau2=0.5)
    steps = [
        np.random.default_rng(4).normal(size=a.shape) * s for a, s in [(y, 1), (v, 0.02), (X, 1)]
    ]

    def ours(*data):
        found = core.solve(*data)
        return jnp.array([found.tau2, found.beta[1], found.value])

    def brute(h):
        found = oracle.maximise(*(a + h * step for a, step in zip((y, v, X), steps, strict=True)))
        return np.array([found.tau2, found.beta[1], found.value])

    jacobians = jax.jit(jax.jacrev(ours, (0, 1, 2)))(y, v, X)
    slope = sum(np.tensordot(j, step, step.ndim) for j, step in zip(jacobians, steps, strict=True))
    np.testing.assert_allclose(slope, (brute(1e-3) - brute(-1e-3)) / 2e-3, rtol=2e-4)


def test_at_the_boundary_tau2_stays_and_beta_moves_as_a_weighted_mean():
    y, v = np.array([0.1, 0.11, 0.09, 0.1, 0.12, 0.1]), np.linspace(0.1, 0.6, K)
    slopes = jax.jit(jax.jacrev(lambda y: core.solve(y, v)[:2]))(y)
    np.testing.assert_allclose(slopes[0][0], (1 / v) / (1 / v).sum(), rtol=1e-12)
    assert (slopes[1] == 0).all()


def test_a_hyperparameter_in_a_closure_under_vmap_and_grad():
    y, v = np.array([-3.0, -1.0, 0.5, 1.0, 2.0, 4.0]), np.full(K, 0.3)

    def tau2(weight):
        return core.solve(y, v, penalty=lambda *args: weighted(weight, *args)).tau2

    weights, squares = np.array([0.0, 0.5, 1.0, 2.0]), np.sum((y - y.mean()) ** 2)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(tau2)))(weights)
    np.testing.assert_allclose(values, squares / (K - weights) - 0.3, rtol=1e-10)
    np.testing.assert_allclose(slopes, squares / (K - weights) ** 2, rtol=1e-10)


def test_float32_stays_float32():
    y, v, X = oracle.regression(5, 10, 2, tau2=0.5)
    found = core.solve(*(a.astype(np.float32) for a in (y, v, X)))
    assert found.tau2.dtype == np.float32
    assert found.tau2 == pytest.approx(oracle.maximise(y, v, X).tau2, rel=1e-4)


def test_collinear_columns_and_too_few_studies_do_not_converge():
    y, v, X = oracle.regression(5, 10, 2)
    assert not core.solve(y, v, np.column_stack([X[:, 1], 3 * X[:, 1]])).converged
    assert not core.solve(y, np.where(np.arange(10) < 2, v, np.inf), X).converged


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match=r"\(3,\), \(4,\)"):
        core.solve(np.ones(3), np.ones(4))


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, None))
def slope_terms_past_the_bound(y, v, penalty):
    profile = Profile(RandomEffects(y, v, jnp.vander(jnp.arange(K, dtype=float), 2)), penalty)
    return jax.vmap(profile.slope_terms)(profile.upper_bound() * jnp.array([1.001, 2, 100]))


@pytest.mark.parametrize("name", ["ml", "mpl", "median"])
def test_the_slope_is_negative_past_the_upper_bound(name):
    y, v = hard_data()
    # With nearly equal variances the bound is nearly attained.
    v[::2] = 1 + v[::2] / 1e4
    up, down = slope_terms_past_the_bound(10 * y, v, built_in(name))
    assert 0.5 < np.divide(up, down).max() < 1

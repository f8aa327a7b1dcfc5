"""The gradient check passes what is right, in any units, and catches real mistakes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmeta.core import Model, penalties
from jaxmeta.errors import InputError
from jaxmeta.gradients import check_gradients

RNG = np.random.default_rng(0)
Y, V, YEAR = RNG.normal(size=12), RNG.uniform(0.01, 0.5, 12), RNG.uniform(1990, 2020, 12)
X = np.column_stack([np.ones(12), RNG.normal(size=(12, 2))])


def derived(theta, y, v, X, factor=0.5):
    """The paper's adjusted score, with `factor` in front of tr(WH)."""
    w, r = 1 / (v + theta[-1]), y - X @ theta[:-1]
    leverages = np.sum(np.linalg.qr(X * np.sqrt(w)[:, None])[0] ** 2, axis=1)
    return np.append(X.T @ (w * r), (w**2 @ r**2 - w.sum()) / 2 + factor * w @ leverages)


def failures(check):
    frame = check.to_frame()
    return frame[~frame.ok]


def test_everything_agrees_in_float64_whatever_the_callers_setting():
    check = check_gradients()
    assert check.ok
    assert check.to_frame().error.max() < 1e-10
    assert "All 18 comparisons agree" in str(check)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "data",
    [
        (Y * 1e-8, V * 1e-16, X),
        (Y * 1e8, V * 1e16, X),
        (Y + 1e5, V, X),
        (Y, V * 1e-12, X),
        (0 * Y, V, X),
        (Y, np.logspace(-8, 4, 12), X),
        (Y, V, X * [1, 1e9, 1e-9]),
        (Y, V, np.column_stack([X[:, :2], YEAR])),
        (Y, V, np.column_stack([X[:, 0], YEAR, YEAR**2])),
    ],
)
def test_units_cause_no_false_alarm_and_hide_no_mistake(data):
    assert check_gradients(*data, adjusted_score=derived).ok
    assert not check_gradients(*data, adjusted_score=partial(derived, factor=1)).ok


@pytest.mark.parametrize("factor", [1, -0.5, -1], ids=["lost half", "wrong sign", "both"])
def test_catches_the_misprints_of_the_appendix(factor):
    check = check_gradients(adjusted_score=partial(derived, factor=factor))
    assert not check
    assert failures(check)[["against", "component"]].values.tolist() == [["hand-derived", "tau2"]]
    assert f"For tau2, what you add to the score is {2 * factor:g} times" in str(check)


@pytest.mark.parametrize("slip", [0.25, np.nan])
def test_says_which_component_is_wrong_and_by_how_much(slip):
    def slipped(*arguments):
        return derived(*arguments) + np.array([0, slip, 0, 0])

    wrong = failures(check_gradients(Y, V, X, theta=[0, 0, 0, 0], adjusted_score=slipped))
    assert wrong.index.tolist() == [12]
    assert_allclose(wrong.other - wrong.autodiff, [slip], rtol=1e-9)


@pytest.mark.parametrize("theta", [None, [0.1, 0.2, 0.3, 1e-7]])
def test_a_derivation_in_jax_for_a_ridge_with_a_barrier(theta):
    def penalty(tau2, v, X, beta):
        return jnp.log(tau2) / 2 - beta @ beta

    def adjusted_score(theta, y, v, X):
        return derived(theta, y, v, X, 0) + (-2 * theta).at[-1].set(0.5 / theta[-1])

    assert check_gradients(theta=theta, penalty=penalty, adjusted_score=adjusted_score).ok


def test_catches_a_penalty_whose_autodiff_is_wrong():
    check = check_gradients(penalty=lambda tau2, v, X: -tau2 * jax.lax.stop_gradient(tau2))
    assert failures(check).quantity.tolist()[0] == "penalized score"


@pytest.mark.parametrize(
    ("wall", "kink", "spike"),
    [(0.01, 0.0, 0.0), (np.inf, 2000.0, 0.0), (np.inf, 0.0, 50.0)],
    ids=["wall", "kink", "spike"],
)
def test_a_maximum_without_a_zero_slope_is_no_false_alarm(wall, kink, spike):
    def penalty(tau2, v, X):
        value = jnp.where(tau2 == 0, spike, 0.0) - kink * jnp.abs(tau2 - 0.01)
        return jnp.where(tau2 <= wall, value, -jnp.inf)

    check = check_gradients(penalty=penalty, theta=[0.5, 0.2, -0.3, 0.005])
    assert check.ok, check


def test_a_model_of_your_own_is_checked_even_if_it_cannot_be_fitted():
    def log_density(theta, y, v):
        return -((y - jax.lax.stop_gradient(theta[0] / 2) - theta[0] / 2) ** 2) / (2 * v)

    check = check_gradients(Model(log_density), Y, V, start={"mean": 0.3, "idle": 1.0})
    assert failures(check)[["quantity", "component"]].values.tolist()[0] == ["score", "mean"]
    assert "There is no fit" in str(check)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y}, "both y and v"),
        ({"y": Y, "v": -V}, "varianc"),
        ({"theta": [0, 1]}, "theta must be 4"),
        ({"theta": [0, 0, 0, -1]}, "tau2 ≥ 0"),
        ({"theta": "estimate"}, "theta must be 4"),
        ({"theta": [1e9, 0, 0, 1]}, "Rounding error"),
        ({"tolerance": 0}, "tolerance"),
        ({"seed": -1}, "seed"),
        ({"start": {"mean": 0}}, "built in. Leave out start"),
        ({"penalty": "mpl"}, "must be a function"),
        ({"penalty": lambda tau2, v, X: v}, "scalar"),
        ({"penalty": lambda tau2, v, X: np.log(tau2)}, "jax.numpy"),
        ({"penalty": penalties.boundary_avoiding, "theta": [0, 0, 0, 0]}, "-inf"),
        ({"adjusted_score": lambda theta, y, v, X: 1.0}, "must return 4"),
        ({"adjusted_score": lambda theta, y, v, X: (theta[:-1], 1.0)}, "np.append"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        check_gradients(**arguments)

"""Penalties as people write them. One tracer serves all models, so two of them stand for all."""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.core import penalties
from tests.contract.cases import CASES, TABLE

pytestmark = pytest.mark.parametrize(
    "case", [CASES["independent"], CASES["three-level"]], ids=["one", "two"]
)


def objective(case, of_size):
    return case.fit(TABLE, penalty=case.penalty(of_size)).objective


def plain(case, rate):
    return pytest.approx(objective(case, lambda size: -rate * size), rel=1e-9)


def with_slope(value, slope):
    function = jax.custom_jvp(value)
    function.defjvp(lambda size, step: (function(*size), slope(*size) * step[0]))
    return function


def in_python(read):
    """−read()·size, as a callback with the derivatives that the solvers need."""

    def call(function, size):
        return jax.pure_callback(function, size, size, vmap_method="broadcast_all")

    slope = with_slope(partial(call, lambda size: 0 * size - read()), lambda size: 0.0)
    return with_slope(partial(call, lambda size: -read() * size), slope)


@pytest.fixture
def float64_everywhere():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def test_a_variable_under_cond_is_read_again(case):
    def branch(size):
        return -rate * size

    for rate in 0.1, 0.3:
        assert objective(case, lambda s: jax.lax.cond(s > 1, branch, branch, s)) == plain(
            case, rate
        )


def test_a_corrected_derivative_rule_is_used(case):
    def ruled(slope):
        return with_slope(lambda size: -0.3 * size, lambda size: slope)

    with suppress(jm.InputError):  # a wrong rule need not converge
        objective(case, ruled(-0.15))
    assert objective(case, ruled(-0.3)) == plain(case, 0.3)


def test_a_reverse_mode_rule_serves(case):
    function = jax.custom_vjp(lambda size: -0.3 * size)
    function.defvjp(lambda size: (-0.3 * size, None), lambda _, cotangent: (-0.3 * cotangent,))
    assert objective(case, function) == plain(case, 0.3)


def test_a_new_callback_is_used_and_a_changed_one_refused(case, float64_everywhere):
    rate = 0.1
    fit = case.fit(TABLE, penalty=case.penalty(in_python(lambda: rate)))
    assert fit.objective == plain(case, 0.1)
    assert objective(case, in_python(lambda: 0.3)) == plain(case, 0.3)
    rate = 0.3
    with pytest.raises(jm.InputError, match="has changed since the fit"):
        fit.confint()


def test_a_callback_says_what_it_needs(case, request):
    with pytest.raises(jm.InputError, match="jax_enable_x64"):
        objective(case, in_python(lambda: 0.3))
    request.getfixturevalue("float64_everywhere")
    with pytest.raises(jm.InputError, match="custom_jvp"):
        objective(case, lambda size: jax.pure_callback(np.negative, size, size))


def test_without_jit_the_penalty_is_called_with_the_estimate(case):
    seen = []

    def of_size(size):
        seen.append(size)
        return -0.3 * size

    with jax.disable_jit():
        fit = case.fit(TABLE, penalty=case.penalty(of_size))
    assert fit.objective == plain(case, 0.3)
    assert float(seen[-1]) == pytest.approx((fit.components**2).sum() / TABLE.v.mean())


def test_jit_and_grad_around_a_fit_point_to_the_pure_layer(case):
    options, y = case.options(TABLE), jnp.asarray(TABLE.y.to_numpy())
    for call in (
        lambda: jax.jit(lambda y: jm.fit(y, TABLE.v, **options).tau2)(y),
        lambda: jax.grad(lambda rate: objective(case, lambda size: -rate * size))(0.3),
    ):
        with pytest.raises(jm.InputError, match=r"core\.solve, or fit\.solve"):
            call()


def test_a_sweep_over_a_priors_scale_compiles_once(case, compilations):
    def fits(scale):
        ways = penalties.half_normal(scale), lambda t, v, X: penalties.half_normal(scale)(t, v, X)
        return [case.fit(TABLE, penalty=way).tau2 for way in ways]

    wide = fits(0.5)
    compilations.clear()
    narrow = fits(0.2)
    assert not compilations
    assert narrow[0] == pytest.approx(narrow[1]) and narrow[0] < wide[0]

"""No kernel calls LAPACK on a batch of matrices, whatever the penalty and the solver."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmeta import core
from jaxmeta.tracing.factorisations import without_lapack

pytestmark = pytest.mark.usefixtures("x64")


def slogdet(A):
    return jnp.linalg.slogdet(A)[1]


PLAIN = {
    "slogdet": slogdet,
    "stacked": lambda A: jnp.linalg.inv(jnp.stack([A, A @ A])).sum(),
    "in a scan": lambda A: lax.scan(lambda t, s: (t + slogdet(s * A), t), 0.0, A[0] ** 2)[0],
    "in a branch": lambda A: lax.cond(A[0, 1] > 0, slogdet, jnp.sum, A),
    "cholesky": lambda A: jnp.linalg.cholesky(A).sum(),
}
IN_TURN = {
    "eigh": lambda A: jnp.log(jnp.linalg.eigvalsh(A)).sum(),
    "svd": lambda A: jnp.log(jnp.linalg.svd(A, compute_uv=False)).sum(),
    "qr": lambda A: jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(A)[1]))).sum(),
}


def derivatives(function, A):
    (value, gradient), (_, second) = jax.jvp(jax.value_and_grad(function), (A,), (A * A,))
    return value, gradient, second


def lapack_ranks(lowered):
    """The number of axes of the first operand of each call."""
    operands = re.findall(r"@lapack_.*? : \(tensor<([^>]*)>", lowered.as_text())
    return {operand.count("x") for operand in operands}


@pytest.mark.parametrize("name", [*PLAIN, *IN_TURN])
def test_values_and_two_derivatives_under_nested_vmaps(name):
    function = (PLAIN | IN_TURN)[name]
    roots = np.random.default_rng(0).normal(size=(2, 2, 3, 3))
    matrices = roots @ roots.swapaxes(-1, -2) + np.eye(3)
    ours, theirs = (
        jax.jit(jax.vmap(jax.vmap(partial(derivatives, f)))).lower(matrices)
        for f in (without_lapack(function), function)
    )
    assert max(lapack_ranks(theirs)) > 2
    assert lapack_ranks(ours) == (set() if name in PLAIN else {2})
    for got, want in zip(ours.compile()(matrices), theirs.compile()(matrices), strict=True):
        np.testing.assert_allclose(got, want, 1e-9, 1e-12)


@pytest.mark.parametrize(("name", "solver"), [("slogdet", "lbfgs"), ("eigh", "profile")])
def test_the_solvers_kernels(name, solver):
    def penalty(tau2, v, X):
        return -(PLAIN | IN_TURN)[name](X.T @ (X / (v + tau2)[:, None])) / 2

    def tau2(y):
        return core.solve(y, jnp.ones(5), np.vander(np.arange(5.0), 3), penalty, solver=solver).tau2

    lowered = jax.jit(jax.vmap(tau2)).lower(np.ones((4, 5)))
    assert lapack_ranks(lowered) == (set() if name in PLAIN else {2})

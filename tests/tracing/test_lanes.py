"""A tiled function must give what `jax.vmap` gives, whatever it is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxmeta.tracing.lanes import long_terms
from jaxmeta.tracing.tiles import tiled

pytestmark = pytest.mark.usefixtures("x64")


def positive_definite(A):
    return A @ A.T + jnp.eye(len(A))


def triangular_solves(A, b):
    T, B = A + 4 * jnp.eye(len(A)), jnp.outer(b, b) + A
    flags = [
        (bool(n & 1), bool(n & 2), bool(n & 4), bool(n & 8)) for n in (0, 3, 5, 6, 9, 10, 12, 15)
    ]
    return [
        lax.linalg.triangular_solve(T, B, left_side=s, lower=u, transpose_a=t, unit_diagonal=d)
        for s, u, t, d in flags
    ] + [solve_triangular(T, b)]


FUNCTIONS = {
    "broadcasts": lambda A, b: jnp.where(b < A, A * b[:, None], 2.0).T.reshape(-1)[::2],
    "contractions": lambda A, b: (A @ b, b @ A, b @ b, jnp.einsum("ij,ij->j", A, A), A.T @ A),
    "indexing": lambda A, b: (A[jnp.argmax(b)], jnp.sort(b), b.at[0].add(A[0, 0]), jnp.trace(A)),
    "while": lambda A, b: lax.while_loop(lambda x: x < 50, lambda x: x * (2 + b[0] ** 2), 1.0),
    "vmapped while": lambda A, b: jax.vmap(
        lambda row: lax.while_loop(lambda x: x @ x < 50, lambda x: 2 * x, row)
    )(A),
    "map": lambda A, b: lax.map(lambda row: row @ b, A),
    "scan": lambda A, b: lax.scan(lambda total, row: (total + row @ b, total), 0.0, A),
    "scan output only": lambda A, b: lax.scan(lambda t, row: (t + row @ b, t), b[0], A)[1],
    "cond": lambda A, b: lax.cond(b[0] > 0, lambda: A.sum(), lambda: b.sum()),
    "constant": lambda A, b: jnp.ones(2),
    "slogdet": lambda A, b: (
        *jnp.linalg.slogdet(A),
        jax.grad(lambda A: jnp.linalg.slogdet(A)[1])(A),
    ),
    "solve": lambda A, b: (jnp.linalg.solve(A, b), jax.grad(lambda A: jnp.linalg.inv(A).sum())(A)),
    "cholesky": lambda A, b: jnp.linalg.cholesky(positive_definite(A)),
    "triangular": triangular_solves,
}
LINEAR_ALGEBRA = ("slogdet", "solve", "cholesky", "triangular")


def arguments(size, rows=20):
    rng = np.random.default_rng(size)
    return rng.normal(size=(rows, size, size)), rng.normal(size=(rows, size))


def assert_same(ours, theirs):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), ours, theirs)


@pytest.mark.parametrize(
    ("name", "size"),
    [*((name, 3) for name in FUNCTIONS), ("contractions", 7), ("slogdet", 1), ("solve", 7)],
)
def test_it_agrees_with_vmap(name, size):
    function, args = FUNCTIONS[name], arguments(size)
    assert_same(jax.jit(jax.vmap(tiled(function)))(*args), jax.jit(jax.vmap(function))(*args))


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_a_logarithm_is_right_to_rounding_error_everywhere(name):
    rng = np.random.default_rng(0)
    anywhere, near = np.exp(rng.uniform(-700, 700, 5000)), rng.uniform(-1, 3, 5000)
    x = np.concatenate([anywhere, -anywhere, near, 1 + 1e-9 * near, [0, 1, -1, np.inf, np.nan]])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(jax.jit(jax.vmap(tiled(getattr(jnp, name))))(x), expected, 1e-15)


def test_sums_of_long_terms_are_kept_apart_and_are_the_same():
    def sums(A, b):
        return A.sum(), A.sum(axis=1), (b < A).sum(axis=0)

    args = arguments(7)
    with long_terms(True):
        lowered = jax.jit(jax.vmap(tiled(sums))).lower(*args)
    assert lowered.compile().as_text().count(" reduce-window(") >= 3
    assert_same(lowered.compile()(*args), jax.vmap(sums)(*args))


@pytest.mark.parametrize("name", LINEAR_ALGEBRA)
def test_no_lapack_call_is_left(name):
    def text(function):
        return jax.jit(jax.vmap(function)).lower(*arguments(5)).as_text()

    assert "lapack" in text(FUNCTIONS[name])
    assert "lapack" not in text(tiled(FUNCTIONS[name]))


def test_nested_vmaps_with_shared_arguments():
    A, b = arguments(3, rows=150)

    def crossed(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, None)), (None, 0)))(A, b[:3])

    assert_same(crossed(tiled(FUNCTIONS["contractions"])), crossed(FUNCTIONS["contractions"]))


@pytest.mark.parametrize("share", [0.0, 0.02, 1.0])
def test_only_doubtful_rows_take_the_second_pass(share):
    x = np.random.default_rng(0).uniform(size=1000)
    function = tiled(lambda x, share: -x, shortcut=lambda x, share: (x, x >= share))
    found = jax.jit(jax.vmap(function, (0, None)))(x, share)
    np.testing.assert_array_equal(found, np.where(x >= share, x, -x))

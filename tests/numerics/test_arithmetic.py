import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxmeta.numerics.arithmetic import reciprocal, sum_of_logs
from jaxmeta.numerics.least_squares import gram_logdet

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("dtype", "span", "tolerance"), [("float64", 300, 1e-13), ("float32", 36, 1e-5)]
)
@pytest.mark.parametrize("size", [1, 100, 101])
def test_sum_of_logs_over_the_range_of_the_floats(dtype, span, tolerance, size):
    x = (10 ** np.random.default_rng(size).uniform(-span, span / 2, size)).astype(dtype)
    found = sum_of_logs(jnp.asarray(x))
    assert found.dtype == dtype
    assert found == pytest.approx(np.log(x.astype(float)).sum(), rel=tolerance)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
def test_sum_of_logs_is_not_finite_where_it_should_not_be(bad):
    assert not np.isfinite(sum_of_logs(jnp.array([1.0, bad])))


def test_the_custom_derivatives_match_finite_differences():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(6, 2)), rng.uniform(0.5, 2, 6)
    assert gram_logdet(X, w) == pytest.approx(np.linalg.slogdet(X.T @ (w[:, None] * X))[1])
    check_grads(jax.jit(lambda X, v: gram_logdet(X, reciprocal(v)) + sum_of_logs(v)), (X, w), 2)

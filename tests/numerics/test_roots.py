import jax.numpy as jnp
import numpy as np
import pytest

from jaxmeta.numerics.roots import Point, find_root

pytestmark = pytest.mark.usefixtures("x64")


def root_of(function, positive, negative):
    ends = (Point(jnp.asarray(x), function(jnp.asarray(x))) for x in (positive, negative))
    return float(find_root(function, *ends, jnp.asarray(0.0)))


@pytest.mark.parametrize(
    ("function", "positive", "negative", "root", "tolerance"),
    [
        (lambda x: 2 - x**2, 0.0, 1e6, 2**0.5, 1e-12),
        (lambda x: jnp.exp(x) - 3, 200.0, -5.0, np.log(3), 1e-12),
        (lambda x: -jnp.log(x / 1e-9), 0.0, 1.0, 1e-9, 1e-12),
        (lambda x: jnp.tanh(1e4 * (0.3 - x)), 0.0, 1.0, 0.3, 1e-12),
        (lambda x: jnp.where(x < 0.7, 1.0, -1.0), 0.0, 1.0, 0.7, 2e-8),
    ],
    ids=["wide", "steep", "pole", "saturated", "jump"],
)
def test_awkward_functions(function, positive, negative, root, tolerance):
    assert root_of(function, positive, negative) == pytest.approx(root, rel=tolerance)


def test_nan_is_passed_on():
    assert np.isnan(root_of(lambda x: jnp.where(abs(x) < 0.9, jnp.nan, -x), -1.0, 1.0))

"""The pure layer, to compose with `jit`, `vmap` and `grad`; θ = (β, τ²).

Nothing here checks values or changes JAX's settings: for float64, work inside
`with jax.enable_x64(True):`.
"""

from jaxmeta.core import closed_form, penalties
from jaxmeta.core.likelihood import (
    adjusted_score,
    first_order_bias,
    fisher_information,
    loglik,
    observed_information,
    penalized_loglik,
    score,
)
from jaxmeta.core.model import Model
from jaxmeta.core.solving import solve
from jaxmeta.numerics.quadrature import finite_support, gauss_hermite

__all__ = [
    "Model",
    "adjusted_score",
    "closed_form",
    "finite_support",
    "first_order_bias",
    "fisher_information",
    "gauss_hermite",
    "loglik",
    "observed_information",
    "penalized_loglik",
    "penalties",
    "score",
    "solve",
]

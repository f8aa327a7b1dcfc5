"""What the numerical code says about arrays in many places."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Scalar = Float[Array, ""]


def as_floats(*values: ArrayLike) -> list[Array]:
    """The values as JAX arrays of their common floating-point type."""
    arrays = [jnp.asarray(value) for value in values]
    return [array.astype(jnp.result_type(float, *arrays)) for array in arrays]

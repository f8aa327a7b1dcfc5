"""Derivatives of the root of a system of equations, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.numerics.linalg import inverse

Vector = Float[Array, " d"]


def implicit_root(
    equations: Callable[[Vector], Vector],
    search: Callable[[Vector], tuple[Vector, Any]],
    start: Vector,
) -> tuple[Vector, Any]:
    """`search(start)`, which returns a root of `equations` and a report, made differentiable.

    For anything a that the equations g close over, ∂root/∂a = −(∂g/∂root)⁻¹ ∂g/∂a. The search is
    never differentiated, and the report has zero derivative.
    """
    dtypes = []

    def solve(_: Any, guess: Vector) -> tuple[Vector, Any]:
        root, report = search(guess)
        dtypes.append(jax.tree.map(lambda leaf: leaf.dtype, report))
        # `custom_root` cannot differentiate past flags and counts unless they travel as floats.
        return root, jax.tree.map(lambda leaf: leaf.astype(root.dtype), report)

    def solve_linearised(linear: Callable[[Vector], Vector], right: Vector) -> Vector:
        jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(len(start), dtype=start.dtype))
        return inverse(jacobian) @ right

    root, report = jax.lax.custom_root(equations, start, solve, solve_linearised, has_aux=True)
    return root, jax.tree.map(lambda leaf, dtype: leaf.astype(dtype), report, dtypes[0])

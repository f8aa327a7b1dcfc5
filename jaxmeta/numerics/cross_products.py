"""Least squares from weighted cross-products, which take one pass over the studies.

This squares the condition number, so it serves only for a few columns that are already orthogonal
under similar weights.
"""

from collections.abc import Sequence
from itertools import chain, combinations_with_replacement
from math import isqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics.arithmetic import reciprocal
from jaxmeta.numerics.arrays import Scalar

# XLA vectorises a sum across data sets only if it is short enough to unroll.
MAX_TERMS = 12
# Products that are kept apart shed the intercept's ones, but XLA vectorises few such sums together.
MAX_APART = 4


def blocked(values: Float[Array, " K"], fill: float) -> Float[Array, "b n"]:
    """The studies as n blocks that are short enough, with `fill` in the places left over."""
    fewest = -(-len(values) // MAX_TERMS)
    blocks = min(range(fewest, 2 * fewest), key=lambda n: -len(values) % n)
    if spare := -len(values) % blocks:
        values = jnp.concatenate([values, jnp.full(spare, fill, values.dtype)])
    return values.reshape(-1, blocks)


@jax.custom_jvp
def block_sums(*terms: Float[Array, "b n m"]) -> Sequence[Float[Array, " m"]]:
    """The sum of each array over its first two axes, in one loop, which derivatives join."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    totals = jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0,))
    return tuple(total.sum(axis=0) for total in totals)


@block_sums.defjvp
def _block_sums_jvp(
    primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Sequence, Sequence]:
    both = block_sums(*primals, *tangents)
    return both[: len(primals)], both[len(primals) :]


class Eliminated(NamedTuple):
    """Under some weights, each column's sum of squares once those before it are regressed out."""

    total: Scalar  # Σw
    columns: Sequence[Scalar]
    response: Scalar


class CrossProducts(NamedTuple):
    """For each study, 1 and the products of each pair of a design's columns and a response."""

    products: Sequence[Float[Array, "b n m"]]

    @classmethod
    def of(cls, columns: Sequence[Float[Array, " K"]]) -> "CrossProducts":
        blocks = [blocked(column, 0.0)[..., None] for column in columns]
        pairs = combinations_with_replacement(blocks, 2)
        products = [jnp.ones_like(blocks[0]), *(a * b for a, b in pairs)]
        return cls(products if len(products) <= MAX_APART else [jnp.concatenate(products, axis=-1)])

    def weighted(self, w: Float[Array, "b n"]) -> Eliminated:
        sums = list(chain(*block_sums(*(w[..., None] * product for product in self.products))))
        size = isqrt(2 * (len(sums) - 1))
        pairs = list(combinations_with_replacement(range(size), 2))
        # As separate numbers and not a matrix, so that the whole elimination fuses into one loop.
        gram = dict(zip(pairs, sums[1:], strict=True))
        for k in range(size - 1):
            scale = reciprocal(gram[k, k])
            gram |= {
                (i, j): gram[i, j] - gram[k, i] * scale * gram[k, j] for i, j in pairs if i > k
            }
        *columns, response = (gram[k, k] for k in range(size))
        return Eliminated(sums[0], columns, response)

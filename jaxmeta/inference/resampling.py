"""The loop that the simulating statistics share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float

from jaxmeta.inference.question import Randomness

# Normals that one data set holds at once.
BLOCK_ELEMENTS = 2**17

_room: ContextVar[int] = ContextVar("room", default=0)


@contextmanager
def holding(normals: int) -> Iterator[None]:
    """In what is traced here, data sets draw side by side while they hold no more normals."""
    token = _room.set(normals)
    try:
        yield
    finally:
        _room.reset(token)


def simulate_draws(
    function: Callable[..., Array],
    k: int,
    randomness: Randomness,
    *args: object,
    noise: Callable[[Array], Array] | None = None,
) -> Float[Array, "draws ..."]:
    """`function(normals, *args)` of each block of draws; `normals` has shape (draws, K).

    A draw's normals depend on the key and its index alone, and a study's on its position, so the
    block size and any padding of K change nothing. Under `vmap` the data sets take turns, in
    groups if `holding` leaves room; those with the same key share the normals of a single block.
    Given `noise`, a draw has that function of its key in the place of normals.
    """
    key = randomness.key
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key(key, impl="threefry2x32")
    blocks = -(-randomness.draws * k // BLOCK_ELEMENTS)
    size = -(-randomness.draws // blocks)
    group = 1 << (_room.get() // (size * k)).bit_length() >> 1

    def normals_from(key: Array, start: Array | int) -> Float[Array, "draws K"]:
        def one(index: Array) -> Array:
            own = jax.random.fold_in(key, index)
            return noise(own) if noise else jax.random.normal(own, (k,), jnp.float32)

        return jax.vmap(one)(start + jnp.arange(size, dtype=jnp.uint32))

    if blocks == 1:
        return _in_groups(function, group)(normals_from(key, 0), *args)

    def in_blocks(key: Array, *args: object) -> Array:
        starts = jnp.arange(blocks, dtype=jnp.uint32) * size
        results = lax.map(lambda start: function(normals_from(key, start), *args), starts)
        return results.reshape(-1, *results.shape[2:])[: randomness.draws]

    return _in_groups(in_blocks, group)(key, *args)


def _in_groups(function: Callable[..., Array], group: int) -> Callable[..., Array]:
    """`function`, which `vmap` gives no more than `group` data sets at a time."""
    if group <= 1:
        return sequential_vmap(function)
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Array, bool]:
        def one(index: Array) -> Array:
            return function(*jax.tree.map(lambda b, a: a[index] if b else a, batched, list(args)))

        return lax.map(one, jnp.arange(size), batch_size=min(group, size)), True

    return grouped

"""How a function of one data set runs under `vmap`: in cache-sized tiles, hard cases set aside."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Shaped

from jaxmeta.numerics.backend import is_host
from jaxmeta.tracing.devices import on_accelerator
from jaxmeta.tracing.lanes import Lanes, lanewise

# A CPU tile is sized to stay in cache. An accelerator wants the whole batch at once.
MAX_CPU_LANES = 256
MIN_CPU_LANES = 64  # a shorter loop is unrolled, and then not vectorised
CPU_TILE_ELEMENTS = 8192
# Few data sets need the second pass, and each waits for the slowest in its tile.
SECOND_PASS_NARROWING = 8

Flat = Callable[..., Any]


def tiled(function: Callable[..., Any], shortcut: Callable[..., Any] | None = None) -> Flat:
    """`function`, with a faster rule for `vmap`. Differentiate inside it, not around it.

    `shortcut` takes the same arguments and returns `(result, certain)`. A batch tries it on every
    data set, and runs `function` only on those for which it is not certain.
    """

    def call(*args: Any) -> Any:
        if is_host():
            return function(*args)
        leaves, structure = jax.tree.flatten(args)

        def flat(target: Flat) -> Flat:
            # `jit` remembers its trace, which the rule for a batch would otherwise make again.
            return jax.jit(lambda *arrays: target(*jax.tree.unflatten(structure, arrays)))

        passes = flat(function), shortcut and flat(shortcut)
        single = custom_vmap(passes[0])

        @single.def_vmap
        def rule(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Any, Any]:
            results = _over_batch(*passes, size, batched)(*arrays)
            return results, jax.tree.map(lambda _: True, results)

        return single(*leaves)

    return call


def _over_batch(function: Flat, shortcut: Flat | None, size: int, batched: Sequence[bool]) -> Flat:
    """The function of arrays with a leading batch axis. A further `vmap` lengthens that axis."""

    @custom_vmap
    def run(*arrays: Array) -> Any:
        args = [Lanes(*pair) for pair in zip(arrays, batched, strict=True)]
        width = _tile_width(args, size)
        tiles = [_in_tiles(arg.array, width) if arg.batched else None for arg in args]
        results = lax.map(partial(_on_tile, shortcut or function, args), tiles)
        results = jax.tree.map(lambda array: _in_rows(array)[:size], results)
        if shortcut is None:
            return results
        results, certain = results
        narrow = min(width, max(MIN_CPU_LANES, width // SECOND_PASS_NARROWING))
        return _redo(partial(_on_tile, function, args), tiles, results, ~certain, narrow)

    @run.def_vmap
    def rule(outer: int, outer_batched: Sequence[bool], *arrays: Array) -> tuple[Any, Any]:
        def merge(array: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return array
            array = array if has_outer else array[None]
            array = array if has_inner else array[:, None]
            shape = array.shape[2:]
            return jnp.broadcast_to(array, (outer, size, *shape)).reshape(outer * size, *shape)

        either = [a or b for a, b in zip(outer_batched, batched, strict=True)]
        merged = map(merge, arrays, outer_batched, batched)
        results = _over_batch(function, shortcut, outer * size, either)(*merged)
        results = jax.tree.map(lambda array: array.reshape(outer, size, *array.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return run


def staggered(power: int) -> int:
    """A little more than a power of two. Rows of that length would share a few sets of a cache."""
    return power + power // 16


def _tile_width(args: Sequence[Lanes], size: int) -> int:
    if on_accelerator():
        return size
    elements = max(math.prod(jnp.shape(arg.array)[arg.batched :]) for arg in args)
    fitting = 1 << (CPU_TILE_ELEMENTS // max(elements, 1)).bit_length() >> 1
    width = max(MIN_CPU_LANES, min(MAX_CPU_LANES, fitting))
    return min(size, width if size % staggered(width) else staggered(width))


def _on_tile(function: Flat, args: Sequence[Lanes], tile: Sequence[Array | None]) -> Any:
    """`function` of one tile of the batched arguments, which has its batch axis last."""
    lanes = [a if rows is None else Lanes(rows, True) for a, rows in zip(args, tile, strict=True)]
    return lanewise(function, lanes)


def _in_tiles(array: Shaped[Array, "n ..."], width: int) -> Shaped[Array, "tiles ... width"]:
    """The last row is repeated to fill the last tile."""
    if spare := -len(array) % width:
        array = jnp.concatenate([array, jnp.broadcast_to(array[-1], (spare, *array.shape[1:]))])
    return jnp.moveaxis(array.reshape(len(array) // width, width, *array.shape[1:]), 1, -1)


def _in_rows(tiles: Shaped[Array, "tiles ... width"]) -> Shaped[Array, "n ..."]:
    return lax.collapse(jnp.moveaxis(tiles, -1, 1), 0, 2)


def _redo(
    function: Flat, tiles: Sequence[Array | None], results: Any, wanted: Array, width: int
) -> Any:
    """`results`, with the wanted rows replaced by those that `function` gives for a tile."""
    ranks = jnp.cumsum(wanted, dtype=jnp.int32)
    count = ranks[-1]

    def redo_tile(tile: Array, results: Any) -> Any:
        rows = jnp.searchsorted(ranks, jnp.minimum(tile * width + jnp.arange(width) + 1, count))

        def pick(array: Array) -> Array:
            return jnp.moveaxis(array[rows // array.shape[-1], ..., rows % array.shape[-1]], 0, -1)

        redone = function(jax.tree.map(pick, tiles))
        return jax.tree.map(
            lambda a, new: a.at[rows].set(jnp.moveaxis(new, -1, 0)), results, redone
        )

    return lax.fori_loop(0, -(-count // width), redo_tile, results)

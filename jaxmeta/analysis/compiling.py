"""Compile and run kernels, in float64, without touching the caller's JAX settings."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np

# The kernels are many small loops over tiles. XLA's library of large reductions and its newer loop
# emitters only add overhead and compile time to those, and wide vectors pay.
CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
MAX_KERNELS = 256

_compiling = threading.RLock()


@contextmanager
def settings(x64: bool = True) -> Iterator[None]:
    """The JAX settings that the kernels assume. They are per thread: each worker enters this."""
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def run(kernel: Callable[..., Any], *args: Any) -> Any:
    """`kernel(*args)` as NumPy arrays. Whatever is static must be part of the pytree structure."""
    leaves, structure = jax.tree.flatten(args)
    with settings():
        shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        with _compiling:
            executable = _compile(kernel, structure, shapes)
        return jax.tree.map(np.asarray, executable(*leaves))


@lru_cache(MAX_KERNELS)
def _compile(kernel: Callable[..., Any], structure: Any, shapes: tuple[Any, ...]) -> Any:
    def flat(*leaves: Any) -> Any:
        return kernel(*jax.tree.unflatten(structure, leaves))

    arguments = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    return jax.jit(flat).lower(*arguments).compile(compiler_options())


@cache
def compiler_options() -> dict[str, Any]:
    """The options that this version of XLA knows; none of them changes a result."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(lambda x: x).lower(0)

    def known(name: str) -> bool:
        try:
            probe.compile({name: CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in CPU_OPTIONS.items() if known(name)}

"""Compile and run kernels without touching the caller's JAX settings."""

import math
import os
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta.inference.resampling import holding
from jaxmeta.runtime import policy
from jaxmeta.runtime.cache import recalled
from jaxmeta.runtime.rows import in_pieces
from jaxmeta.runtime.threads import cores
from jaxmeta.runtime.waiting import waiting
from jaxmeta.tracing.callbacks import CALLS_BACK, explaining_callbacks
from jaxmeta.tracing.lanes import long_terms

EMITTERS = "xla_cpu_use_fusion_emitters"
# The kernels are many small loops over tiles. Wide vectors pay there. Sharing a loop among threads,
# or handing each sum to XLA's library of large reductions, does not. The older code generator is as
# good here, in half the time.
CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    EMITTERS: False,
}
# For one small data set, optimising the code takes seconds and saves milliseconds.
LIGHT_OPTIONS = {"xla_backend_optimization_level": 0}
MAX_KERNELS = 256

_looking_up = threading.Lock()
_compilers: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)


@cache
def _first_process() -> int:
    return os.getpid()


def refuse_if_forked() -> None:
    """A fork copies JAX's locks and not its threads, so the child would wait for ever."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked after a fit, and JAX cannot run in it. Start workers with "
            "spawn instead, as in multiprocessing.get_context('spawn').Pool()."
        )


@contextmanager
def settings(x64: bool = True) -> Iterator[None]:
    """The JAX settings that the kernels assume. They are per thread: each worker enters this."""
    refuse_if_forked()
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def run(kernel: Callable[..., Any], *args: Any, light: bool = False, heavy: bool = False) -> Any:
    """`kernel(*args)` as NumPy arrays. Whatever is static must be part of the pytree structure.

    `light` says that there is so little work that compiling should be quick, not thorough.
    """
    with policy.placed(args):
        return jax.tree.map(np.asarray, launch(kernel, *args, light=light, heavy=heavy))


def launch(
    kernel: Callable[..., Any],
    *args: Any,
    light: bool = False,
    heavy: bool = False,
    x64: bool = True,
) -> Any:
    """The same, with the results left on this thread's device for a further kernel.

    A `heavy` kernel has long formulas, as random numbers, histograms and Hessians do. XLA's newer
    code generator vectorises more of those, which repays its time.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with settings(x64):
        hasty = not light and jax.config.read("jax_disable_most_optimizations")
        memory = policy.chunk_bytes() if policy.on_accelerator() else None
        mode = _Mode(
            light, heavy, x64, policy.devices()[0], policy.normals_at_once(), memory, hasty
        )
        with _looking_up:
            specialised = _specialised(kernel, structure, shapes, mode)
        if compilers := _compilers.get():
            return specialised.result_shapes(compilers)
        return specialised.executable()(*leaves)


@contextmanager
def only_compiling() -> Iterator[None]:
    """Here `launch` gives only the results' shapes, so a chain of kernels compiles side by side."""
    with ThreadPoolExecutor(cores() + 1, "jaxmeta-compiler") as compilers:
        token = _compilers.set(compilers)
        try:
            yield
        finally:
            _compilers.reset(token)


class _Mode(NamedTuple):
    """All that decides a kernel's code, beside its arguments."""

    light: bool
    heavy: bool
    x64: bool
    device: Any
    normals_at_once: int
    memory: int | None  # that it may take, on an accelerator
    hasty: bool  # the user has turned the compiler's optimisations off


class _Specialised:
    """A kernel for one kind of arguments. Threads that need it wait for a single compilation."""

    def __init__(
        self, kernel: Callable[..., Any], structure: Any, shapes: tuple[Any, ...], mode: _Mode
    ) -> None:
        self._kernel, self._structure, self._shapes = kernel, structure, shapes
        self._mode, self._lock, self._executable = mode, threading.Lock(), None
        self._results, self._is_traced = None, threading.Event()

    def result_shapes(self, compilers: ThreadPoolExecutor) -> Any:
        """As soon as tracing has shown them. The compiling goes on."""

        def finished() -> Any:
            try:
                with settings(self._mode.x64), jax.default_device(self._mode.device):
                    return self.executable().out_info
            finally:
                self._is_traced.set()

        if self._executable is not None:
            return self._executable.out_info
        compiling = compilers.submit(finished)
        self._is_traced.wait()
        return self._results or compiling.result()

    def executable(self) -> Any:
        with self._lock:
            if self._executable is None:
                with waiting("compiling code for this kind of analysis, which is done only once"):
                    self._executable = self._recalled()
        return self._executable

    def _recalled(self) -> Any:
        identity = re.sub(r" at 0x[0-9a-fA-F]+", "", str(self._structure))
        if CALLS_BACK in identity:  # it holds a function of this process
            return self._fitting_in_memory()
        name = f"{self._kernel.__module__}.{self._kernel.__qualname__}"
        return recalled(f"{name} {identity} {self._shapes} {self._mode}", self._fitting_in_memory)

    def _fitting_in_memory(self) -> Any:
        """The policy cannot know what a user's function needs, but the compiler does."""
        pieces, earlier = 1, math.inf
        while True:
            executable = self._compiled(pieces)
            sizes = self._mode.memory and executable.memory_analysis()
            if not sizes:
                return executable
            room = self._mode.memory - sizes.argument_size_in_bytes - sizes.output_size_in_bytes
            if not 0 < room < sizes.temp_size_in_bytes < earlier:
                return executable
            earlier = sizes.temp_size_in_bytes
            pieces <<= (earlier // room).bit_length()

    def _compiled(self, pieces: int) -> Any:
        heavy = self._mode.heavy and not self._mode.hasty

        def flat(*leaves: Any) -> Any:
            with holding(self._mode.normals_at_once), in_pieces(pieces), long_terms(heavy):
                return self._kernel(*jax.tree.unflatten(self._structure, leaves))

        options = {} if policy.on_accelerator() else compiler_options(self._mode.light)
        if heavy and EMITTERS in options:
            options = options | {EMITTERS: True}
        with explaining_callbacks():
            lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*shape) for shape in self._shapes))
        self._results = lowered.out_info
        self._is_traced.set()
        return lowered.compile(options)


_specialised = lru_cache(MAX_KERNELS)(_Specialised)


@cache
def compiler_options(light: bool = False) -> dict[str, Any]:
    """Those of the CPU's options that this version of XLA knows."""
    probe = jax.jit(lambda x: x).lower(np.int32(0))

    def known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = CPU_OPTIONS | LIGHT_OPTIONS if light else CPU_OPTIONS
    if known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if known({name: value})}

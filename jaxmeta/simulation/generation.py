"""Draw replicates. Their random numbers depend on the seed, the design, K and their index alone."""

import pickle
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxmeta.analysis.inputs.counts import Counts
from jaxmeta.errors import InputError
from jaxmeta.runtime import policy
from jaxmeta.runtime.compiling import launch, settings
from jaxmeta.simulation.designs import Design, of_counts
from jaxmeta.simulation.grid import Cell
from jaxmeta.tracing.programs import Frozen, frozen

# The model's first columns: y alone, or y and v, and then X if the design has one.
Drawn = tuple[Float[Array, "..."], ...]

PILOT_REPLICATES = 1024
DATA, SHARED_DRAWS, OWN_DRAWS = range(3)
USE_THE_KEY = (
    "Draw every random number from the key, as in jax.random.normal(key, (k,)), with "
    "jax.random.split(key, n) for several draws. Make what should stay fixed outside the function."
)

# The raw keys of the three streams above.
Origin = UInt32[ArrayLike, "3 2"]


def origin_of(seed: int, design: Design, k: int) -> Origin:
    return np.random.SeedSequence([seed, design.stream, k]).generate_state(6).reshape(3, 2)


def key_for(origin: Origin, stream: int, index: UInt32[Array, ""]) -> PRNGKeyArray:
    key = random.wrap_key_data(jnp.asarray(origin)[stream], impl="threefry2x32")
    return random.fold_in(key, index)


def generate(
    indices: UInt32[Array, " n"], draw: Frozen, origin: Origin, values: Float[Array, " m"]
) -> Drawn:
    drawn = jax.vmap(lambda index: draw(key_for(origin, DATA, index), values))(indices)
    # XLA vectorises along the last axis, so the arrays are made with the replicates there.
    transposed = jax.lax.optimization_barrier([array.T for array in drawn])
    return tuple(array.T for array in transposed)


class Source:
    """A design at one K, traced. Its heterogeneity and its factors are run-time numbers."""

    def __init__(self, design: Design, k: int, factors: Sequence[str], dtype: Any) -> None:
        self.design, self.k, self.dtype = design, k, dtype
        self.rows, self.p = design.rows(k), design.model(k).p

        def draw(key: PRNGKeyArray, values: Array) -> Drawn:
            drawn = design.draw(key, k, values[0], **dict(zip(factors, values[1:], strict=True)))
            if design.fitted is not None:
                return (drawn[0].astype(dtype),)
            first, *rest = drawn if isinstance(drawn, tuple | list) and drawn else (drawn,)
            is_counts = isinstance(first, Counts)
            if is_counts:
                drawn = *first._columns(), *rest
                self.design = design._replace(spec=partial(of_counts, first.measure))
            arrays = _as_columns(drawn, k, self.rows, dtype, is_counts)
            self.p = arrays[2].shape[1] if len(arrays) > 2 else 1
            return arrays

        try:
            with settings(x64=dtype == np.float64):
                key = jax.eval_shape(lambda: random.key(0, impl="threefry2x32"))
                self.draw = frozen(draw, key, jax.ShapeDtypeStruct((1 + len(factors),), dtype))
        except TypeError as error:
            raise InputError(
                f"The design could not be traced ({str(error).splitlines()[0]}). Write it as "
                f"f({', '.join(['key, k, heterogeneity', *factors])}), with jax.numpy and "
                "jax.random in place of NumPy, and jnp.where in place of if."
            ) from error
        self.model = self.design.model(k, self.p)

    def chunk(self, seed: int, cell: Cell, indices: UInt32[np.ndarray, " n"]) -> Drawn:
        """These replicates, on the device."""
        values = np.array([cell.heterogeneity, *dict(cell.factors).values()], self.dtype)
        origin = origin_of(seed, self.design, self.k)
        x64 = self.dtype == np.float64
        return launch(generate, indices, self.draw, origin, values, x64=x64, heavy=True)

    def sample(self, seed: int, cell: Cell, start: int, count: int) -> tuple[np.ndarray, ...]:
        """In NumPy, by the kernel that a run most likely needs too."""
        size = policy.chunk_replicates(self.rows, self.p, count=count)
        chunks = [
            self.chunk(seed, cell, np.arange(first, first + size, dtype=np.uint32))
            for first in range(start, start + count, size)
        ]
        return tuple(np.concatenate(arrays)[:count] for arrays in zip(*chunks, strict=True))

    def pilot(self, cell: Cell) -> tuple[np.ndarray, ...]:
        """A fixed sample, whatever the seed of the run."""
        return self.sample(0, cell, 0, max(1, min(PILOT_REPLICATES, 2**20 // self.rows)))


def with_shared(design: Design, drawn: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Some replicates' drawn arrays, and then those that a fit's replicates share."""
    shared = [] if design.fitted is None else design.fitted.data[1:]
    return [*drawn, *(np.broadcast_to(array, (len(drawn[0]), *array.shape)) for array in shared)]


def _as_columns(drawn: Any, k: int, rows: int, dtype: Any, is_counts: bool) -> Drawn:
    if not isinstance(drawn, tuple | list) or len(drawn) not in (2, 3):
        raise InputError(
            "A design must return (y, v) or (y, v, X), or Counts in the place of y and v."
        )
    y, v, *X = arrays = tuple(jnp.asarray(array, dtype) for array in drawn)
    if {y.shape, v.shape[: v.ndim - is_counts]} != {(rows,)} or any(
        x.ndim != 2 or len(x) != rows for x in X
    ):
        raise InputError(
            f"For k={k} a design must return y and v of shape ({rows},), and any X of shape "
            f"({rows}, p), not {', '.join(str(array.shape) for array in arrays)}. For several "
            "effects from a study, give cluster=."
        )
    return arrays


def checked_source(design: Design, cell: Cell) -> Source:
    """A design is traced once, so any randomness but the key's would be frozen into it."""
    state = pickle.dumps(np.random.get_state())
    first, *others = (
        Source(design, cell.k, list(dict(cell.factors)), np.float64) for _ in range(3)
    )
    if state != pickle.dumps(np.random.get_state()) or any(
        other.draw.digest() != first.draw.digest() for other in others
    ):
        raise InputError(
            "The design draws from np.random, or changes in some other way each time that it is "
            f"called, so all replicates would share those numbers. {USE_THE_KEY}"
        )
    return first

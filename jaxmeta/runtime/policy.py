"""How work is sized: what is padded to what, what runs where, and how long a chunk is."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import jax

from jaxmeta.tracing.devices import current_device, on_accelerator
from jaxmeta.tracing.tiles import staggered

# One compiled solver serves every fit up to this size with a built-in penalty.
SHARED_STUDIES, SHARED_COLUMNS = 64, 8
SMALLEST_PADDED_SIZE = 16
# Up to this many entries of X, waiting for the compiler costs more than slow code does.
MAX_LIGHT_ENTRIES = 1024
# Up to this many numbers in all, one data set stays on the CPU.
MAX_SMALL_ENTRIES = 2**16

# A batch of up to this many rows runs a row at a time, on what is already compiled. Once a kernel
# has had this many rows in all, they have cost as much as compiling it does.
MAX_ROWS_IN_TURN, ROWS_WORTH_COMPILING = 128, 2048

# On the CPU: the most entries of X, and the most rows, in one chunk.
CPU_CHUNK = (2**19, 2**13)
# From here on a staggered chunk is still a multiple of 64 rows, as a simulation needs.
MIN_STAGGERED_ROWS = 1024
# A simulating statistic runs many draws for each row.
SLOW_CHUNK_ROWS = 2
MAX_CHUNK = 2**22  # that a user can ask for

# An accelerator has one chunk running and one on its way, in this share of its memory together.
CHUNKS_IN_FLIGHT, MEMORY_SHARE = 2, 0.5
ASSUMED_MEMORY = 4 * 2**30  # of a device that does not say
ACCELERATOR_ROWS = (2**8, 2**18)
# Generous working memory: for each entry of X, and for each simulated normal or kept draw.
BYTES_PER_ENTRY, BYTES_PER_DRAW = 256, 2048
ENTRIES_PER_ROW = 8  # what a row needs beside its studies


def padded_size(k: int) -> int:
    """One of few sizes, so that other data seldom compile again; a large K grows under 25%."""
    step = max(SMALLEST_PADDED_SIZE, 1 << (k - 1).bit_length() >> (1 if k <= 256 else 3))
    return -(-k // step) * step


def devices() -> list[Any]:
    """Where this thread's work goes: the user's default device, or else every accelerator."""
    first = current_device()
    is_open = isinstance(jax.default_device.value, str | None)
    # Threads share out the CPU's cores.
    return jax.local_devices(backend=first.platform) if is_open and on_accelerator() else [first]


def placed(args: Any) -> AbstractContextManager[Any]:
    """Small work goes to the CPU, unless its device has been chosen. A launch would cost more."""
    is_open = jax.default_device.value is None and on_accelerator()
    if is_open and sum(leaf.size for leaf in jax.tree.leaves(args)) <= MAX_SMALL_ENTRIES:
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def memory_of(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)


def chunk_bytes() -> int:
    """The memory that one chunk may take on an accelerator."""
    return int(min(map(memory_of, devices())) * MEMORY_SHARE / CHUNKS_IN_FLIGHT)


def normals_at_once() -> int:
    """How many simulated normals the data sets of a chunk may hold. With 0 they take turns."""
    return chunk_bytes() // 2 // BYTES_PER_DRAW if on_accelerator() else 0


def chunk_rows(k: int, p: int, cost: int = 1, count: int | None = None, draws: int = 0) -> int:
    """On the CPU it never depends on the `count` of rows, so it compiles once.

    An accelerator's is a power of two, as long as its memory allows or its share of the rows needs.
    """
    if not on_accelerator():
        rows = _cpu_rows(k, p, cost)
        return min(rows, SLOW_CHUNK_ROWS) if draws else rows
    row = cost * BYTES_PER_ENTRY * (k * p + ENTRIES_PER_ROW)
    # Half of the memory then goes to `normals_at_once`.
    row = 2 * (row + BYTES_PER_ENTRY * draws) if draws else row
    rows = min(ACCELERATOR_ROWS[1], _power_below(chunk_bytes() // row))
    if count is None:
        return rows
    share = -(-count // len(devices()))
    return min(rows, max(_power_below(2 * share - 1), 1 if draws else ACCELERATOR_ROWS[0]))


def chunk_replicates(
    k: int,
    p: int,
    cost: int = 1,
    count: int | None = None,
    draws: int = 0,
    slowness: int = 1,
) -> int:
    """The same for a simulation. On the CPU slow replicates make short chunks, to save often."""
    if on_accelerator():
        return chunk_rows(k, p, cost, count, draws)
    return _cpu_rows(k, p, cost * slowness)


def chunks_per_part() -> int:
    """A part of a simulation is the unit of saving, and of sending to a device or a worker."""
    return 2 if on_accelerator() else 8


def _cpu_rows(k: int, p: int, cost: int) -> int:
    rows = max(min(CPU_CHUNK[1], _power_below(CPU_CHUNK[0] // (k * p))) // cost, 1)
    return staggered(rows) if rows >= MIN_STAGGERED_ROWS else rows


def _power_below(n: int) -> int:
    return 1 << max(n.bit_length() - 1, 0)

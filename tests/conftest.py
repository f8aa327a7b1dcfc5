import gc
import os
from pathlib import Path

import jax
import jaxlib
import pytest

from jaxmeta.runtime import policy
from jaxmeta.runtime.compiling import EMITTERS

# Most of the suite's time is compilation, and the workers and subprocesses share many kernels.
CACHE = Path(__file__).parent.parent / ".cache"
os.environ["JAXMETA_CACHE"] = str(CACHE / "kernels")
jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

# The package compiles with XLA's older code generator where there is one. What a test compiles
# for itself takes half the time with it too. The workers keep the cores busy, so splitting a
# program among threads only adds work.
if jaxlib.__version__.startswith("0.10."):
    FLAGS = f"--{EMITTERS}=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {FLAGS}"

# Tracing makes millions of short-lived objects, which the default would search every 700.
gc.set_threshold(100_000)

FULL_CHUNK = policy.CPU_CHUNK


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Optimising takes longer than all the arithmetic of a test that is not marked `optimised`."""
    optimised = item.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)
    # Unoptimised code is slow, so it should not spend its time on padding.
    policy.CPU_CHUNK = FULL_CHUNK if optimised else (FULL_CHUNK[0], 512)


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections spend seconds on JAX's caches


@pytest.fixture
def x64():
    """Float64 for tests that call the pure layer, which follows the caller's JAX settings."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compiled_batches(monkeypatch):
    """Even a small batch runs as a large one does, under `vmap`."""
    monkeypatch.setattr(policy, "MAX_ROWS_IN_TURN", 0)


@pytest.fixture
def compilations():
    """A list that grows each time a program is lowered, whether or not a cache then serves it."""
    events = []

    def record(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)

import os
from pathlib import Path

import jax
import pytest

# Most of the suite's time is compilation, and the workers and subprocesses share many kernels.
CACHE = Path(__file__).parent.parent / ".cache"
os.environ["JAXMETA_CACHE"] = str(CACHE / "command")
jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def x64():
    """Float64 for tests that call the pure layer, which follows the caller's JAX settings."""
    with jax.enable_x64(True):
        yield

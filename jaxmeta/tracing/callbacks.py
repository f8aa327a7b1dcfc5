"""A user's function that calls back into Python, where tracing cannot see what it does."""

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from jaxmeta.errors import InputError

# In the name of such a program, and so of every kernel that holds one.
CALLS_BACK = "calls back"


def callback_token(fingerprint: tuple[Any, ...]) -> str | None:
    """What sets such a program apart from every other, however alike they look."""
    text = " ".join(part for part in fingerprint if isinstance(part, str))
    if not re.search(r"\b(pure|io)_callback\[", text):
        return None
    if "result_avals=(ShapedArray(float64" in text and not jax.enable_x64.get_global():
        raise InputError(
            "A callback runs on another thread, where jaxmeta cannot turn float64 on. Call "
            "jax.config.update('jax_enable_x64', True) first."
        )
    return f"{CALLS_BACK} {uuid.uuid4()}"


@contextmanager
def explaining_callbacks() -> Iterator[None]:
    try:
        yield
    except (NotImplementedError, ValueError) as error:
        if isinstance(error, InputError) or "callback" not in str(error).lower():
            raise
        raise InputError(
            f"JAX cannot transform a callback here ({str(error).splitlines()[0]}). Give it "
            "vmap_method='sequential', and its first and second derivatives by jax.custom_jvp."
        ) from error

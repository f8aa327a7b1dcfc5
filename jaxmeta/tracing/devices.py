"""The device that will run what this thread traces, which need not be JAX's default back end."""

from typing import Any

import jax


def current_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def on_accelerator() -> bool:
    return is_accelerator(current_device())

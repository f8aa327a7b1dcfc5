"""Keep compiled kernels on disk, so that a later process neither traces nor compiles them.

JAX's own cache would mean changing the user's settings, and saves only the compiling.
"""

import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxmeta import source_files
from jaxmeta.runtime.policy import devices

MAX_BYTES = 256 * 2**20


def recalled(key: str, build: Callable[[], Any]) -> Any:
    """The executable that was saved under this key, or a new one, which is then saved."""
    folder, environment = _folder(), _environment()
    if folder is None or not _is_as_imported():
        return build()
    device = devices()[0]
    name = f"{environment} {device!r} {device.device_kind} {device.client.platform_version} {key}"
    file = folder / hashlib.sha256(name.encode()).hexdigest()
    with suppress(Exception):  # whatever is wrong with the file, compiling again mends it
        code, inputs, outputs = pickle.loads(zlib.decompress(file.read_bytes()))  # checks a sum
        executable = deserialize_and_load(code, inputs, outputs, device.client, [device])
        with suppress(OSError):
            file.touch()
        return executable
    executable = build()
    # An executable that came from JAX's own cache is saved without its machine code.
    if not jax.config.values["jax_compilation_cache_dir"] and _is_as_imported():
        with suppress(Exception):  # a kernel that cannot be saved only costs time
            _save(file, zlib.compress(pickle.dumps(serialize(executable)), 1))
    return executable


def _is_as_imported() -> bool:
    """After an edit or an upgrade, the files no longer say which code this process has."""
    with suppress(OSError):
        return source_files.stamps() == source_files.AT_IMPORT
    return False


def _folder() -> Path | None:
    """None if the cache is turned off, cannot be made, or could have been written by others."""
    root = os.environ.get("JAXMETA_CACHE")
    if root is None:
        from platformdirs import user_cache_dir

        root = user_cache_dir("jaxmeta")
    if not root:
        return None
    try:
        folder = Path(root).expanduser() / "kernels"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    exposed = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if exposed else folder


def _save(file: Path, content: bytes) -> None:
    """Write the entry whole or not at all, then drop the least recently used ones."""
    handle, draft = tempfile.mkstemp(dir=file.parent)
    try:
        with open(handle, "wb") as stream:
            stream.write(content)
        os.replace(draft, file)
    finally:
        Path(draft).unlink(missing_ok=True)
    total = 0
    for entry in sorted(os.scandir(file.parent), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > MAX_BYTES:
            os.unlink(entry)


@cache
def _environment() -> str:
    """Changes with JAX, its flags, the processor and any edit to the code that is compiled."""
    source = hashlib.sha256()
    for file in sorted(source_files.AT_IMPORT):
        with suppress(OSError):  # it has gone since, and the cache is not used
            source.update(Path(file).read_bytes())
    versions = sys.version, jax.__version__, jaxlib.__version__
    return f"{versions} {os.environ.get('XLA_FLAGS')} {_processor()} {source.hexdigest()}"


def _processor() -> str:
    """A home folder may be shared by machines with different instruction sets."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"

"""Getting the content of a path, an open file or standard input, up to the size limit."""

import difflib
import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from importlib import import_module
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol, TypeAlias

import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError


class ArrowTable(Protocol):
    """A table of polars, pyarrow or the like."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = pd.DataFrame | ArrowTable | str | os.PathLike[str] | IO[Any]
NumberedRow: TypeAlias = tuple[int, list[Any]]

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\0"}


class Sheet(NamedTuple):
    visible: bool
    rows: Callable[[], Iterator[NumberedRow]]  # counted from 1; empty ones may be left out


def time_or_duration(seconds: float) -> time | timedelta:
    """A spreadsheet stores both as a length of time."""
    length = timedelta(seconds=round(seconds, 3))
    return (datetime.min + length).time() if length.days == 0 else length


@contextmanager
def damage_explained(kind: str, program: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each reader has its own, and Rust's panics are no Exception
        raise InputError(
            f"The {kind} is damaged, incomplete or locked by a password. Open it in {program} and "
            "save it again."
        ) from error


def read_content(source: Any) -> bytes | str:
    """Unpacked bytes, or text if the file was opened as text."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("'-' stands for standard input, but nothing is piped in.")
        return _read_open(getattr(sys.stdin, "buffer", sys.stdin))
    if isinstance(source, str | os.PathLike):
        return _read_path(Path(os.path.expanduser(source)))
    if hasattr(source, "read"):
        return _read_open(source)
    raise InputError(
        f"The table must be a DataFrame, a path, '-' or an open file, not {type(source).__name__}."
    )


def _read_path(path: Path) -> bytes | str:
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            return _read_open(file)
    except FileNotFoundError:
        nearest = difflib.get_close_matches(path.name, [p.name for p in path.parent.glob("*")], 1)
        advice = f" Did you mean {str(path.parent / nearest[0])!r}?" if nearest else ""
        raise InputError(f"There is no file {str(path)!r}.{advice}") from None
    except OSError as error:
        raise InputError(f"Cannot read {str(path)[:200]!r}: {error.strerror}.") from None


def _read_open(file: IO[Any]) -> bytes | str:
    try:
        content = file.read(limits.MAX_FILE_BYTES + 1)
    except UnicodeError:
        raise InputError(
            "The file was opened as text in an encoding that it does not have. "
            f"Pass its path or open it with 'rb', and name any code page with {option('encoding')}."
        ) from None
    _check_size(len(content))
    return _unpacked(content) if isinstance(content, bytes) else content


def _unpacked(content: bytes) -> bytes:
    for module, signature in _COMPRESSIONS.items():
        if re.match(signature, content):
            with damage_explained("compressed file", "the program that wrote it"):
                file = import_module(module).open(io.BytesIO(content))
                content = file.read(limits.MAX_UNPACKED_BYTES + 1)
            limits.check_unpacked_size(len(content))
    return content


def _check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"The file is past the limit of {limits.MAX_FILE_BYTES / 10**6:g} MB. "
            "Keep only the columns that the analysis needs, or pass a DataFrame."
        )

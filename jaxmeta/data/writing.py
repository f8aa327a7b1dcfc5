"""Writing files: whole or not at all, and CSV that is safe to open in a spreadsheet."""

import io
import os
import re
import shutil
import uuid
from contextlib import suppress
from numbers import Number
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxmeta.errors import InputError

TEMPORARY_SUFFIX = ".partial"

# A spreadsheet set to split at semicolons or tabs starts a new cell after them.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(frame: pd.DataFrame, path_or_file: str | os.PathLike[str] | IO[Any]) -> None:
    """Write UTF-8 CSV, with an apostrophe before any text that a spreadsheet would compute.

    Numbers keep their sign and every digit. The index is written unless it only numbers the rows.
    """
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    safe = pd.DataFrame(
        {
            position: cells if pd.api.types.is_numeric_dtype(cells) else _defused_column(cells)
            for position, (_, cells) in enumerate(frame.reset_index(drop=True).items())
        }
    )
    header = [
        _defused(" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name))
        for name in frame.columns
    ]
    text = safe.to_csv(header=header, index=False, lineterminator="\n")
    if isinstance(path_or_file, str | os.PathLike):
        write_atomically(path_or_file, text.encode())
    else:
        path_or_file.write(text if isinstance(path_or_file, io.TextIOBase) else text.encode())


def destination(path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to. Checked first, so that a slip does not cost the analysis."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, such as 'report.html', not {path!r}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(
            f"Cannot write {str(path)!r}: it is a folder or a device. Give a file's name."
        )
    if not os.path.isdir(target.parent):
        raise InputError(
            f"Cannot write {str(path)!r}: its folder does not exist. Create it, or choose another."
        )
    return target


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Whenever the process is killed, the file is either whole or as it was."""
    target = destination(path)
    draft = target.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _defused_column(cells: pd.Series) -> pd.Series:
    return pd.Series([_defused(cell) for cell in cells], dtype=object)


def _defused(cell: Any) -> Any:
    if isinstance(cell, Number) or pd.isna(cell) is True:
        return cell
    text = str(cell)
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub("'", text)

"""Writing a file so that it is never seen half written."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from jaxmeta.errors import InputError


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


def write_atomically(target: Path, text: str) -> None:
    draft = target.with_name(f".jaxmeta-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", errors="replace", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(target)!r}: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()

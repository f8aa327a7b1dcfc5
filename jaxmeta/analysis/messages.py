"""Warnings, and lists of names in messages."""

import inspect
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxmeta.errors import AnalysisWarning

MAX_NAMED = 5
PACKAGE = str(Path(__file__).parent.parent) + os.sep


def warn(message: str, category: type[Warning] = AnalysisWarning) -> None:
    """Warn from the first line on the stack that is outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_NAMED:,} more" if len(names) > MAX_NAMED else ""
    return ", ".join(names[:MAX_NAMED]) + more

"""Cells as text: tidying it, and the ways in which people write "missing"."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

_MISSING = frozenset(
    {"", ".", "..", "...", "…", "?", "-", "--", "---", "–", "—", "−"}
    | {"na", "n/a", "n.a.", "n.a", "#n/a", "<na>", "nan", "null", "missing"}
    | {"nr", "n/r", "n.r.", "n.r", "not reported", "not available", "not applicable", "not stated"}
)
# These can be real categories: North Dakota, an unclear risk of bias.
_MISSING_NUMBER = _MISSING | {"nd", "n.d.", "ne", "not estimable", "unknown", "unclear"}

# Terminal colour codes, control characters, and marks that are invisible or reorder text.
_INVISIBLE = re.compile(
    r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f"
    r"\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]"
)


def as_text(cell: Any) -> str:
    """What a reader sees in a cell, on one line and with single spaces; "" if it is empty."""
    if isinstance(cell, str):
        if not (cell.isascii() and cell.isprintable()):
            cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
        return " ".join(cell.split())
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating):
        return repr(float(cell)).removesuffix(".0")
    return as_text(str(cell))


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_missing_number(text: str) -> bool:
    return text.casefold() in _MISSING_NUMBER

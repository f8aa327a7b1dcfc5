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
# A spreadsheet's #DIV/0! or #NAME?, in any language.
_ERROR = re.compile(r"#(N/A|[¡¿]?[^\W\d][\w/]*[!?])|Err:\d+")
# How xlsx writes a carriage return and the like. It survives in tables made from a workbook.
_ESCAPE = re.compile(r"_x(00[0-9A-Fa-f]{2})_")


def as_text(cell: Any) -> str:
    """What a reader sees in a cell, on one line and with single spaces; "" if it is empty."""
    if isinstance(cell, str):
        if "_x00" in cell:
            cell = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell)
        if not (cell.isascii() and cell.isprintable()):
            cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
        return " ".join(cell.split())
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating):
        return repr(float(cell)).removesuffix(".0")
    return as_text(str(cell))


def is_error(text: str) -> bool:
    return bool(_ERROR.fullmatch(text))


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_missing_number(text: str) -> bool:
    return text.casefold() in _MISSING_NUMBER

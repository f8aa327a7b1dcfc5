"""Reading a column as numbers, which includes settling its decimal mark."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pandas.api.types import is_float_dtype, is_integer_dtype

from jaxmeta.data.messages import option, quoted
from jaxmeta.data.numerals import is_number, proven_mark, read_number
from jaxmeta.data.table import Column, Table
from jaxmeta.data.text import as_text

_MARK_NAMES = {".": "point", ",": "comma"}
_SAMPLE_ROWS = 200


def numbers(table: Table, column: str, *, counts: bool = False, cure: str = "") -> Column:
    """A column's finite values, with NaN for missing ones. Any other cell is an error.

    `counts` says that whole numbers are expected. `cure` ends the message for a cell of text.
    """
    if column not in table.parsed:
        series = table.cells[column]
        values: Column | None
        if is_float_dtype(series) or is_integer_dtype(series):
            values = series.to_numpy(np.float64, na_value=np.nan)
        else:
            cells = series.tolist()
            values = None if table.decimal == "," else _plain_numbers(cells)
            if values is None:
                values = _written_numbers(table, column, cells, counts, cure)
        table.forbid(np.isinf(values), column, "is infinite. Correct it, or leave it empty.")
        table.parsed[column] = values
    return table.parsed[column]


def are_whole(values: ArrayLike) -> bool:
    """Whether int64 holds the values exactly."""
    return bool(np.all((np.mod(values, 1) == 0) & (np.abs(values) < 2**53)))


def holds_numbers(table: Table, column: str) -> bool:
    """Whether every cell is a number or missing."""
    series = table.cells[column]
    if column in table.parsed or is_float_dtype(series) or is_integer_dtype(series):
        return True
    cells = series.tolist()
    return _plain_numbers(cells) is not None or all(read_number(cell) for cell in cells)


def _plain_numbers(cells: list[Any]) -> Column | None:
    """The quick way, for a column as programs write it; None if it needs a closer look."""
    try:
        text = " ".join(cells)
        if re.search(r"[^0-9eE+\-. NA]", text):
            return None
        if "." in text and "." not in map(proven_mark, cells[:_SAMPLE_ROWS]):
            return None
        return np.array([np.nan if cell in ("", "NA") else float(cell) for cell in cells])
    except (TypeError, ValueError):
        return None


def _written_numbers(
    table: Table, column: str, cells: list[Any], counts: bool, cure: str
) -> Column:
    readings = []
    for position, cell in enumerate(cells):
        reading = read_number(cell)
        if reading is None:
            table.reject(
                position, column, f"is not a number. {_advice(table, position, column, cure)}"
            )
        readings.append(reading)
    point, comma = np.array(readings, dtype=np.float64).reshape(-1, 2).T
    values = {".": point, ",": comma}
    proves = {".": np.isnan(comma) & ~np.isnan(point), ",": np.isnan(point) & ~np.isnan(comma)}

    proven = sorted((m for m in proves if proves[m].any()), key=lambda m: -proves[m].sum())
    mark = table.decimal or next(iter(proven), None)
    if mark:
        reason = f"as {option('decimal')} says" if table.decimal else "like the rest of its column"
        table.forbid(
            proves["," if mark == "." else "."],
            column,
            f"is not written with a decimal {_MARK_NAMES[mark]}, {reason}. Use one mark.",
        )
    doubtful = np.abs(point - comma) > 0
    if table.decimal or not doubtful.any():
        return values[mark or "."]

    position = int(doubtful.argmax())
    written = "." if abs(point[position]) < abs(comma[position]) else ","
    mark = mark or _mark_from_context(table, written, counts)
    if mark:
        as_thousands = doubtful & (np.abs(values[mark]) == np.maximum(abs(point), abs(comma)))
        if not as_thousands.any():
            return values[mark]
        position = int(as_thousands.argmax())
        # Among fractions, a lone 1,234 is as likely a slip of the decimal mark as a thousand.
        if not (values[mark] % 1 > 0).any():
            table.note(
                f"Column {quoted(column)} was read with thousands separators: "
                f"{quoted(cells[position])} is {as_text(values[mark][position])}."
            )
            return values[mark]
    table.reject(
        position,
        column,
        f"could be {as_text(point[position])} or {as_text(comma[position])}. "
        f"Give the decimal mark, '.' or ',', with {option('decimal')}.",
    )


def _mark_from_context(table: Table, written: str, counts: bool) -> str | None:
    """The decimal mark for a column of cells like 1.234 (`written` is "."), or None if in doubt."""
    elsewhere = set()
    for _, cells in table.cells.head(_SAMPLE_ROWS).items():
        if all(read_number(cell) is not None for cell in cells):
            elsewhere |= set(map(proven_mark, cells)) - {None}
    if elsewhere == {","} and written == "." and table.delimiter not in (";", "\t"):
        return None  # "1,2" in a comma-separated file is more often a list than a number
    if len(elsewhere) == 1:
        return elsewhere.pop()
    if written == ".":
        return None if counts or table.delimiter == ";" else "."
    return "." if counts and table.delimiter == "," else None


def _advice(table: Table, position: int, column: str, cure: str) -> str:
    text = as_text(table.cells[column].iloc[position])
    if text.startswith("="):
        return "It is a formula with no saved value: open the file in a spreadsheet and save it."
    if column in table.joined:
        return "Write it as the other cells of its column are written."
    if not any(map(is_number, table.cells.iloc[position])):
        return "If this row holds units, a heading or a note, delete it."
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
        return "Write a negative number with a minus sign in front."
    return cure or "Correct it, or leave it empty if the value is missing."

"""The sheets of an ods workbook. Libraries either lose its errors or expand all its repeats."""

import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element, iterparse

import pandas as pd

from jaxmeta.data.limits import check_table_size
from jaxmeta.data.reading.source import NumberedRow, Sheet, time_or_duration
from jaxmeta.data.text import is_error

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_VALUES = {
    "value": float,
    "boolean-value": lambda text: text.lower() == "true",
    "date-value": lambda text: text.replace("T", " "),
    "time-value": lambda text: time_or_duration(pd.Timedelta(text).total_seconds()),
    "string-value": str,
}
_BLANKS = {_TEXT + "s": " ", _TEXT + "tab": "\t", _TEXT + "line-break": "\n"}

_Runs = list[tuple[Any, int]]  # each cell or row, and how often it is repeated


def ods_sheets(archive: zipfile.ZipFile) -> dict[str, Sheet]:
    sheets, hidden_styles = {}, set()
    rows: _Runs = []
    with archive.open("content.xml") as file:
        for _, element in iterparse(file):
            if element.tag == _TABLE + "table-row":
                cells = [(_value(cell), _repeats(cell, "columns")) for cell in element]
                rows.append((cells, _repeats(element, "rows")))
                element.clear()
            elif element.tag == _STYLE + "style":
                if any(part.get(_TABLE + "display") == "false" for part in element):
                    hidden_styles.add(element.get(_STYLE + "name"))
            elif element.tag == _TABLE + "table":
                if name := element.get(_TABLE + "name"):
                    is_visible = element.get(_TABLE + "style-name") not in hidden_styles
                    sheets[name] = Sheet(is_visible, partial(_expanded, rows))
                rows = []
    return sheets


def _repeats(element: Element, unit: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{unit}-repeated", 1)), 1)


def _value(cell: Element) -> Any:
    """An error such as #DIV/0! is only in the text, beside a value that is empty or 0."""
    text = "\n".join(map(_text, cell.findall(_TEXT + "p")))
    if not is_error(text):
        for attribute, convert in _VALUES.items():
            if written := cell.get(_OFFICE + attribute):
                return convert(written)
    return text


def _text(element: Element) -> str:
    parts = (_BLANKS.get(part.tag, _text(part)) + (part.tail or "") for part in element)
    return (element.text or "") + "".join(parts)


def _expanded(rows: _Runs) -> Iterator[NumberedRow]:
    """A few bytes can repeat a cell a billion times, and empty ones do fill the whole sheet."""
    last = 0
    for cells, height in rows:
        row: list[Any] = []
        width, last = 0, last + height
        for value, count in cells:
            width += count
            if value != "":
                check_table_size(last, 1)
                check_table_size(height, width)
                row += [""] * (width - count - len(row)) + [value] * count
        if row:
            yield from ((number + 1, row) for number in range(last - height, last))

"""From delimited text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from jaxmeta.data.limits import check_table_size
from jaxmeta.data.messages import option
from jaxmeta.data.numerals import is_number
from jaxmeta.errors import InputError

_DELIMITERS = "\t;,|"  # in order of preference: a comma may also be a decimal mark
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_SEP_LINE = re.compile(r'"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_CODE_FENCE = re.compile(r"^```\w* *(?=\r?$)", re.MULTILINE)


def split_text(text: str, delimiter: str | None) -> tuple[list[list[str]], str]:
    """The rows, with empty ones kept so that row numbers stay true, and the delimiter."""
    text = text.lstrip("\ufeff").replace("\0", "").removesuffix("\x1a")
    check_table_size(max(text.count("\n"), text.count("\r")), 1)
    if re.match(r"\s*(<(!doctype|html|table|\?xml)|\[\s*\{|\{\s*\")", text, re.IGNORECASE):
        raise InputError("The file holds HTML, XML or JSON. Save the table as CSV or xlsx.")
    if "```" in text:
        text = _CODE_FENCE.sub("", text)
    if declared := _SEP_LINE.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _checked(delimiter) if delimiter else _detect_delimiter(text[:50_000])
    try:
        return list(_reader(text, delimiter, strict=True)), delimiter
    except csv.Error:
        return _split_leniently(text, delimiter), delimiter


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _checked(delimiter: str) -> str:
    character = _NAMED.get(delimiter.lower(), delimiter)
    if len(character) != 1 or character in '"\r\n':
        raise InputError(
            f"{option('delimiter')} must be one character, 'tab' or 'space', not {delimiter!r}."
        )
    return character


def _detect_delimiter(sample: str) -> str:
    """The delimiter that frees the most numbers: titles and commas in text do not mislead it."""

    def cells(delimiter: str) -> Iterator[str]:
        for row in islice(filter(any, _reader(sample, delimiter)), 100):
            if len(row) > 1:
                yield from row

    freed = {delimiter: sum(map(is_number, cells(delimiter))) for delimiter in _DELIMITERS}
    if any(freed.values()):
        return max(freed, key=freed.__getitem__)
    if any(delimiter in sample for delimiter in _DELIMITERS):
        return max(_DELIMITERS, key=sample.count)
    return " "


def _split_leniently(text: str, delimiter: str) -> list[list[str]]:
    """Forgive stray quotes within a line, but not one that swallows the studies below it."""
    reader = _reader(text, delimiter)
    rows: list[list[str]] = []
    try:
        for row in reader:
            if reader.line_num > len(rows) + 1:
                break
            rows.append(row)
        else:
            return rows
    except csv.Error:
        pass
    raise InputError(
        f'Row {len(rows) + 1} has a quotation mark (") that is not closed, or a cell too long to '
        "be data. Close the quotation or remove the mark."
    )

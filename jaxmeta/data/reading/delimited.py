"""From delimited text to rows of cells."""

import csv
import io
import re
from itertools import islice
from typing import Any

from jaxmeta.data import limits
from jaxmeta.data.messages import option
from jaxmeta.data.numerals import is_number
from jaxmeta.data.reading.header import SEARCHED_ROWS, count_values
from jaxmeta.data.reading.quotes import protect_dittos, refuse_swallowed_rows
from jaxmeta.errors import InputError

_DELIMITERS = "\t;,|"  # in order of preference: a comma may also be a decimal mark
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_SEP_LINE = re.compile(r'"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_JOINED = re.compile(r"[-−]?[\d.,]+ ?(?:[/±] ?[\d.,]+|[(\[][^\t()\[\]]*[)\]])")
_CODE_FENCE = re.compile(r"^```\w* *(?=\r?$)", re.MULTILINE)


def split_text(text: str, delimiter: str | None) -> tuple[list[list[str]], str]:
    """The rows, with empty ones kept so that row numbers stay true, and the delimiter."""
    text = text.lstrip("\ufeff").replace("\0", "").removesuffix("\x1a")
    limits.check_table_size(max(text.count("\n"), text.count("\r")), 1)
    if re.match(r"\s*(<(!doctype|html|table|\?xml)|\[\s*\{|\{\s*\")", text, re.IGNORECASE):
        raise InputError("The file holds HTML, XML or JSON. Save the table as CSV or xlsx.")
    if "```" in text:
        text = _CODE_FENCE.sub("", text)
    if declared := _SEP_LINE.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _checked(delimiter) if delimiter else _detect_delimiter(text[:50_000])
    _check_size(text, delimiter)
    text = protect_dittos(text, delimiter)
    try:
        return _split(text, delimiter, strict=True), delimiter
    except csv.Error:
        return _split(text, delimiter, strict=False), delimiter


def _lines(text: str) -> io.TextIOWrapper:
    """StringIO would take four bytes for each character."""
    content = io.BytesIO(text.encode("utf-8", "surrogatepass"))
    return io.TextIOWrapper(content, "utf-8", "surrogatepass", newline="")


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _check_size(text: str, delimiter: str) -> None:
    """Count the rows and cells without keeping them, which would take 30 times the file's size."""
    rows = studies = width = 0
    in_quotation, quoted_lines = False, 0
    for line in _lines(text):
        quoted_lines = quoted_lines + 1 if in_quotation else 0
        in_quotation = is_continued = 0 < quoted_lines < 1000  # or else the mark was a stray
        if in_quotation or '"' in line:
            pieces = line.split('"', 4 * limits.MAX_COLUMNS)
            in_quotation ^= line.count('"') % 2 == 1
            line = "x".join(pieces[is_continued::2])
        cells = line.count(delimiter) + 1
        if delimiter == " ":
            cells = len(line.split(None, limits.MAX_COLUMNS))
        if cells > limits.MAX_COLUMNS:
            limits.check_table_size(1, cells)
        if is_continued or not line.strip(f"{delimiter} \r\n"):
            continue
        rows, width = rows + 1, max(width, cells)
        studies += cells > 1 and (
            rows > SEARCHED_ROWS or count_values(line.split(delimiter, 99)) > 0
        )
        if rows % 10_000 == 0:
            limits.check_table_size(rows, width)
    limits.check_table_size(rows, width)
    limits.check_model_size(studies, 1)


def _checked(delimiter: str) -> str:
    character = _NAMED.get(delimiter.lower(), delimiter)
    if len(character) != 1 or character in '"\r\n':
        raise InputError(
            f"{option('delimiter')} must be one character, 'tab' or 'space', not {delimiter!r}."
        )
    return character


def _detect_delimiter(sample: str) -> str:
    """The one that gives the most numeric cells: titles and commas in text do not mislead it."""
    numeric = {}
    for delimiter in _DELIMITERS:
        rows = list(islice(filter(any, _reader(sample, delimiter)), SEARCHED_ROWS))
        numeric[delimiter] = sum(_is_value(cell) for row in rows if len(row) > 1 for cell in row)
        # Decimal commas in joined cells give more numbers, but do not split the header alike.
        if numeric[delimiter] and delimiter in "\t;" and len(set(map(len, rows))) == 1:
            return delimiter
    if any(numeric.values()):
        return max(numeric, key=numeric.__getitem__)
    if any(delimiter in sample for delimiter in _DELIMITERS):
        return max(_DELIMITERS, key=sample.count)
    return " "


def _is_value(cell: str) -> bool:
    """A number, or several joined as in 12/100 or 0.8 (0.6, 1.0), but no piece of such a cell."""
    return is_number(cell) or bool(_JOINED.fullmatch(cell.strip()))


def _split(text: str, delimiter: str, strict: bool) -> list[list[str]]:
    """Unless `strict`, forgive stray quotes within a line, but none that reach the next line."""
    reader = _reader(text, delimiter, strict)
    rows: list[list[str]] = []
    lines_read = 0
    try:
        for row in reader:
            if reader.line_num > lines_read + 1:
                if not strict:
                    raise csv.Error
                refuse_swallowed_rows(row, len(rows) + 1, delimiter)
            lines_read = reader.line_num
            rows.append(row if any(row) else [])
    except csv.Error:
        if strict:
            raise
        raise InputError(
            f'Row {len(rows) + 1} has a quotation mark (") that is not closed in that row, or a '
            "cell too long to be data. Close the quotation or remove the mark."
        ) from None
    return rows

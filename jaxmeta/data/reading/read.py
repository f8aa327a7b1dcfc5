"""Telling what kind of source this is, and reading it accordingly."""

from collections.abc import Callable, Iterable

from jaxmeta.data.messages import option
from jaxmeta.data.names import unnumbered_key
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.reading.datasets import read_dataset
from jaxmeta.data.reading.decoding import decode
from jaxmeta.data.reading.delimited import split_text
from jaxmeta.data.reading.frames import as_frame
from jaxmeta.data.reading.layout import arrange_table
from jaxmeta.data.reading.source import Source, read_content
from jaxmeta.data.reading.workbook import XLS, ZIP, read_workbook
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

_DECIMAL_MARKS = {None: None, ".": ".", ",": ",", "point": ".", "comma": ","}


def read_table(
    source: Source,
    expected_names: Iterable[str],
    check_columns: Callable[[Table], object],
    *,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
) -> Table:
    """The cells of `source`.

    The `expected_names` of columns help to find the header. `check_columns` raises for a table
    that lacks a column that is needed, which helps to find the sheet.
    """
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    expected = set(map(unnumbered_key, expected_names)) - {""}
    if (frame := as_frame(source)) is not None:
        _forbid("a DataFrame", sheet=sheet, header_row=header_row)
        if frame.empty:
            raise InputError("The DataFrame is empty: it has no studies.")
        table = Table.from_frame(frame)
    # The content decides, as extensions are often wrong and standard input has none.
    elif isinstance(content := read_content(source), bytes) and content.startswith((ZIP, XLS)):
        table = read_workbook(content, sheet, header_row, expected, check_columns)
    elif isinstance(content, bytes) and (dataset := read_dataset(content, encoding)) is not None:
        _forbid("a Stata, SPSS or Parquet file", sheet=sheet, header_row=header_row)
        table = dataset
    else:
        text, notes = _decoded(content, encoding)
        del content  # it may be large
        _forbid("a text file", sheet=sheet)
        grid, delimiter = split_text(text, delimiter)
        table = arrange_table(grid, header_row, expected, delimiter)
        table.notes[:0] = [Note(Topic.READING, note) for note in notes]
    table.decimal = _DECIMAL_MARKS[decimal]
    return table


def _decoded(content: bytes | str, encoding: str | None) -> tuple[str, list[str]]:
    if isinstance(content, str):
        return content, []
    if content.startswith(b"%PDF"):
        raise InputError("The file is a PDF. Save the table as xlsx or CSV.")
    return decode(content, encoding)


def _forbid(kind: str, **options: object) -> None:
    for keyword, value in options.items():
        if value is not None:
            raise InputError(f"{option(keyword)} does not apply to {kind}. Leave it out.")

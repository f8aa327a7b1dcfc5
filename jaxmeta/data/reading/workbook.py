"""From an xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from jaxmeta.data import limits
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.names import find_name, match_name
from jaxmeta.data.reading.layout import SEARCHED_ROWS, count_expected
from jaxmeta.errors import InputError


def read_sheet(
    content: bytes, sheet: str | int | None, expected: Collection[str]
) -> tuple[list[list[Any]], list[str]]:
    """The rows of a sheet, and a note if it was chosen from several for its `expected` headers."""
    try:
        _check_archive(content)
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read_sheet(content, sheet, expected)
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise InputError(
            "The workbook is damaged or incomplete. Open it in a spreadsheet and save it again."
        ) from error


def _check_archive(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    if not any(m.filename.startswith("xl/") and m.filename.endswith("book.xml") for m in members):
        raise InputError(
            "The file is a zip archive or an ods, xlsb or Numbers file. Save it as xlsx or CSV."
        )
    # zipfile never yields more than a member's declared size, so the sum can be trusted.
    if sum(member.file_size for member in members) > limits.MAX_WORKBOOK_UNPACKED_BYTES:
        raise InputError(
            f"Unpacked, the workbook is past the limit of "
            f"{limits.MAX_WORKBOOK_UNPACKED_BYTES / 10**6:g} MB. Save the one sheet as CSV."
        )


def _read_sheet(
    content: bytes, sheet: str | int | None, expected: Collection[str]
) -> tuple[list[list[Any]], list[str]]:
    from openpyxl import load_workbook

    with closing(load_workbook(io.BytesIO(content), read_only=True, keep_links=False)) as book:
        sheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        title, notes = (
            _likely_sheet(sheets, expected) if sheet is None else (_named_sheet(sheets, sheet), [])
        )
        rows: list[list[Any]] = []
        formulas = set()
        for i, row in enumerate(_rows(sheets[title])):
            rows.append([cell.value for cell in row])
            formulas |= {(i, j) for j, cell in enumerate(row) if cell.data_type == "f"}

    if formulas:
        # A formula that was never computed keeps its text, so it is not taken for a missing value.
        with closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            for i, row in enumerate(_rows(book[title])):
                for j, cell in enumerate(row):
                    if (i, j) in formulas and (cell.value is not None or cell.data_type != "n"):
                        rows[i][j] = cell.value
    return rows, notes


def _rows(worksheet: Any) -> Iterator[tuple[Any, ...]]:
    worksheet.reset_dimensions()  # some programs declare a wrong size, which would cut studies off
    cells = 0
    for count, row in enumerate(worksheet.iter_rows(), start=1):
        cells += len(row)
        limits.check_table_size(count, cells // count)
        yield row


def _named_sheet(sheets: dict[str, Any], sheet: str | int) -> str:
    if isinstance(sheet, str) and not (
        sheet.isdecimal() and not match_name(sheet, sheets, "sheet")
    ):
        return find_name(sheet, sheets, "sheet")
    if 1 <= int(sheet) <= len(sheets):
        return list(sheets)[int(sheet) - 1]
    if str(sheet) in sheets:
        return str(sheet)
    raise InputError(
        f"There is no sheet {sheet}: {option('sheet')} takes a name or counts from 1, "
        f"and the sheets are {listed(sheets)}."
    )


def _likely_sheet(sheets: dict[str, Any], expected: Collection[str]) -> tuple[str, list[str]]:
    matches = {}
    for title, worksheet in sheets.items():
        top = [[cell.value for cell in row] for row in islice(_rows(worksheet), SEARCHED_ROWS)]
        if worksheet.sheet_state == "visible" and any(map(any, top)):
            matches[title] = max(count_expected(row, expected) for row in top)
    if len(matches) <= 1:
        return next(iter(matches or sheets)), []
    fitting = [title for title, count in matches.items() if count >= 2]
    if len(fitting) != 1:
        raise InputError(
            f"The workbook has the sheets {listed(matches)}. Choose one with {option('sheet')}."
        )
    return fitting[0], [f"Sheet {quoted(fitting[0])} was read: no other has the columns needed."]

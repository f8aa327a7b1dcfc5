"""From a workbook to the table on one of its sheets."""

import io
import warnings
import zipfile
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from jaxmeta.data.limits import check_filled_rows, check_table_size, check_unpacked_size
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.names import find_name, match_name
from jaxmeta.data.reading.header import SEARCHED_ROWS, count_expected, filled
from jaxmeta.data.reading.layout import arrange_table
from jaxmeta.data.reading.source import Sheet, damage_explained
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_workbook(
    content: bytes,
    sheet: str | int | None,
    header_row: int | None,
    expected: Collection[str],
    check_columns: Callable[[Table], object],
) -> Table:
    """`check_columns` raises for a table that lacks a column that the analysis needs."""
    note = None
    with damage_explained("workbook", "a spreadsheet"), warnings.catch_warnings():
        # openpyxl warns about styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _sheets(content)
        if sheet is None:
            title, note = _likely_sheet(sheets, header_row, expected, check_columns)
        else:
            title = _named_sheet(sheets, sheet)
        grid = _grid(sheets[title])
    table = arrange_table(grid, header_row, expected, None)
    if note:
        table.note(note)
    return table


def _sheets(content: bytes) -> dict[str, Sheet]:
    """Each format's library is imported only when it is needed."""
    if content.startswith(XLS):
        from jaxmeta.data.reading.xls import xls_sheets

        return xls_sheets(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = archive.namelist()
    # zipfile never yields more than a member's declared size, so the sum can be trusted.
    check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    if any(name.startswith("xl/") and name.endswith("book.xml") for name in names):
        from jaxmeta.data.reading.xlsx import xlsx_sheets

        return xlsx_sheets(content, archive)
    if "mimetype" in names and b"opendocument.spreadsheet" in archive.read("mimetype"):
        from jaxmeta.data.reading.ods import ods_sheets

        return ods_sheets(archive)
    raise InputError(
        "The file is a zip archive or an xlsb or Numbers file. Save it as xlsx or CSV."
    )


def _grid(sheet: Sheet, last_row: int | None = None) -> list[list[Any]]:
    """Each row is held to the limits as it comes. A workbook stores a repeated text only once."""
    grid: list[list[Any]] = []
    height = width = characters = 0
    for number, row in sheet.rows():
        if last_row is not None and number > last_row:
            break
        if row:
            height, width = height + 1, max(width, len(row))
            characters += sum(len(cell) for cell in row if type(cell) is str)
            check_filled_rows(height)
            check_table_size(number, 1)
            check_table_size(height, width)
            check_unpacked_size(characters)
            grid += [[]] * (number - len(grid))
            grid[number - 1] = row
    return grid


def _named_sheet(sheets: dict[str, Sheet], sheet: str | int) -> str:
    if isinstance(sheet, str) and (not sheet.isdecimal() or match_name(sheet, sheets, "sheet")):
        return find_name(sheet, sheets, "sheet")
    if 1 <= int(sheet) <= len(sheets):
        return list(sheets)[int(sheet) - 1]
    if str(sheet) in sheets:
        return str(sheet)
    raise InputError(
        f"There is no sheet {sheet}: {option('sheet')} takes a name or counts from 1, "
        f"and the sheets are {listed(sheets)}."
    )


def _likely_sheet(
    sheets: dict[str, Sheet],
    header_row: int | None,
    expected: Collection[str],
    check_columns: Callable[[Table], object],
) -> tuple[str, str | None]:
    """The sheet to read, and a note if there was a choice."""
    visible = [title for title, sheet in sheets.items() if sheet.visible]
    if len(visible) <= 1:
        return next(iter(visible or sheets)), None
    tops = {title: _grid(sheets[title], SEARCHED_ROWS) for title in visible}
    tops = {title: top for title, top in tops.items() if any(map(filled, top))}
    if len(tops) <= 1:
        return next(iter(tops or visible)), None
    known = [t for t, top in tops.items() if any(count_expected(row, expected) >= 2 for row in top)]
    fitting = []
    for title, top in tops.items():
        try:
            table = arrange_table(top, header_row, expected, None)
        except InputError:
            if title in known:  # it cannot be read, but may well be the one that was meant
                fitting.append(title)
            continue
        with suppress(InputError):
            check_columns(table)
            fitting.append(title)
    # Failing those, a sheet that has some of the columns gets the message on what it lacks.
    fitting = fitting or known
    if len(fitting) != 1:
        raise InputError(
            f"The workbook has the sheets {listed(tops)}. Choose one with {option('sheet')}."
        )
    return fitting[0], f"Sheet {quoted(fitting[0])} was read: no other has the columns needed."

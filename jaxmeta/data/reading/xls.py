"""The sheets of an xls workbook."""

import io
from collections.abc import Iterator
from functools import partial
from typing import Any

import xlrd

from jaxmeta.data.reading.source import NumberedRow, Sheet, time_or_duration

_LAST_DAY = 2_958_465  # 31 December 9999


def xls_sheets(content: bytes) -> dict[str, Sheet]:
    book = xlrd.open_workbook(
        file_contents=content,
        on_demand=True,
        ragged_rows=True,  # or one stray cell would fill the rectangle up to it
        ignore_workbook_corruption=True,  # its name for a harmless fault that many exports have
        logfile=io.StringIO(),
    )

    def loaded(name: str) -> Any:
        sheet = book.sheet_by_name(name)
        book.unload_sheet(name)  # so that only one is in memory at a time
        return sheet

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE and abs(cell.value) < 366:  # no study dates from 1900
            return time_or_duration(cell.value * 86_400)
        if cell.ctype == xlrd.XL_CELL_DATE and 0 < cell.value <= _LAST_DAY:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment if cell.value % 1 else moment.date()
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(name: str) -> Iterator[NumberedRow]:
        return enumerate((list(map(value, row)) for row in loaded(name).get_rows()), start=1)

    return {n: Sheet(not loaded(n).visibility, partial(rows, n)) for n in book.sheet_names()}

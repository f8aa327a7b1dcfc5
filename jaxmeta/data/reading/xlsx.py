"""The sheets of an xlsx workbook. openpyxl reads them, since it tells formulas and errors apart."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

from openpyxl import load_workbook
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from jaxmeta.data.limits import check_filled_rows
from jaxmeta.data.reading.source import NumberedRow, Sheet

_CALCULATE_ON_LOAD = re.compile(rb"fullCalcOnLoad=.(1|true)")
_LONG_SHEET = 10_000  # rows
_STRICT_NAMESPACE = re.compile(rb"//purl\.oclc\.org/ooxml/(\w+)/")


class _Parser(WorkSheetParser):
    """openpyxl's own rows are padded to the last styled cell, and have values or formulas."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        return super().parse_cell(element) | {"formula": element.findtext(FORMULA_TAG)}


def xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    settings = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("book.xml"))
    file = _transitional(archive) if _STRICT_NAMESPACE.search(settings) else io.BytesIO(content)
    book = load_workbook(file, read_only=True, keep_links=False)
    # openpyxl reports this setting as on when the file does not have it.
    rows = partial(_rows, book, bool(_CALCULATE_ON_LOAD.search(settings)))
    return {s.title: Sheet(s.sheet_state == "visible", partial(rows, s)) for s in book.worksheets}


def _transitional(strict: zipfile.ZipFile) -> io.BytesIO:
    """For cells and their values, Strict Open XML differs only in its namespaces."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in strict.namelist():
            xml = strict.read(name)
            archive.writestr(
                name, _STRICT_NAMESPACE.sub(rb"//schemas.openxmlformats.org/\1/2006/", xml)
            )
    return file


def _rows(book: Any, awaits_calculation: bool, sheet: Any) -> Iterator[NumberedRow]:
    """A formula that was never computed keeps its text, so that it is not taken for a value."""
    zeros, computed = defaultdict(list), set()
    with sheet._get_source() as xml:
        formats = book._date_formats, book._timedelta_formats
        parser = _Parser(xml, sheet._shared_strings, True, book.epoch, *formats)
        for count, (number, cells) in enumerate(parser.parse()):
            if count == _LONG_SHEET:
                check_filled_rows(_rows_ending_in_a_value(sheet))
            row: list[Any] = []
            for cell in cells:
                value, column = cell["value"], cell["column"]
                if cell["formula"] is not None:
                    formula = "=" + (cell["formula"] or "…")
                    if value is None and cell["data_type"] == "n":
                        value = formula
                    elif value == 0:
                        zeros[column].append((row, formula))
                    else:
                        computed.add(column)
                if value is not None:
                    row += [None] * (column - len(row))
                    row[column - 1] = value
            yield number, row
    # Programs that cannot calculate save 0 for each formula, and ask the spreadsheet to do it.
    for column in zeros.keys() - computed if awaits_calculation else ():
        for row, formula in zeros[column]:
            row[column - 1] = formula


def _rows_ending_in_a_value(sheet: Any) -> int:
    """At least so many have content. Counting them is far quicker than parsing up to the limit."""
    with sheet._get_source() as file:
        xml = file.read()
    return xml.count(b"</v></c></row>") + xml.count(b"</is></c></row>")

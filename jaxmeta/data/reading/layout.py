"""Finding the table among rows of cells: its studies, and an account of the rows that are not."""

import re
from collections.abc import Collection
from itertools import chain, product, repeat, zip_longest
from typing import Any

import pandas as pd

from jaxmeta.data.limits import check_table_size
from jaxmeta.data.messages import listed, option, quoted, row_numbers
from jaxmeta.data.names import name_key
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.numerals import is_number
from jaxmeta.data.reading.header import (
    Header,
    Rows,
    count_expected,
    count_values,
    filled,
    header_at,
    later_headers,
    likeliest_header,
)
from jaxmeta.data.reading.quotes import refuse_swallowed_rows
from jaxmeta.data.reading.widths import check_widths
from jaxmeta.data.table import Table, number_repeats, unique_names
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError

BLOCK = "Block"  # the column that tells stacked tables apart
_ROW_IN_A_CELL = re.compile(r"[\r\n][^\r\n]{0,200}?(?:[,;\t][-−]?[\d.,]{1,20}){2}[,;\t]")
_DITTO_MARKS = frozenset({'"', "〃", "”", "“", "„", "″", "''", '-"-', "ditto", "Ditto"})


def arrange_table(
    grid: list[list[Any]], header_row: int | None, expected: Collection[str], delimiter: str | None
) -> Table:
    """The table in a workbook's rows, or in those of a text file if there is a `delimiter`."""
    rows = {number: row for number, row in enumerate(grid, start=1) if any(map(as_text, row))}
    if not rows:
        raise InputError("The file is empty: it has no header and no studies.")
    check_table_size(len(rows), max(map(len, rows.values())))
    if header_row is not None and header_row not in rows:
        raise InputError(
            f"{option('header_row')} is {header_row!r}, but there is no such row or it is empty. "
            "Rows count from 1, as in a spreadsheet."
        )
    header = header_at(rows, header_row or likeliest_header(rows, expected))
    if header_row is None:
        _refuse_studies_above(rows, header, expected)
    headers = [header, *later_headers(rows, header)]
    bodies, titles, notes = _blocks(rows, headers)
    if not any(bodies):
        raise InputError(f"There are no studies below the header in row {header.last}.")
    if delimiter:
        for own, body in zip(headers, bodies, strict=True):
            notes += check_widths(own.cells, body, delimiter)

    index = pd.Index(list(chain(*bodies)))
    cells = _stacked(headers, bodies)
    if len(headers) > 1 and BLOCK not in cells:
        cells[BLOCK] = list(chain(*map(repeat, titles, map(len, bodies))))
    for name, column in cells.items():
        notes += _fill_dittos(name, column, index) + _rows_inside_cells(name, column, index, rows)
    frame = pd.DataFrame(cells, index=index, dtype=object)
    aliases = {alias: column for alias, column in header.aliases.items() if column in cells}
    return Table(frame, from_file=True, delimiter=delimiter, notes=notes, aliases=aliases)


def _refuse_studies_above(rows: Rows, header: Header, expected: Collection[str]) -> None:
    """Stop at a row of numbers that was taken for the header, or would be skipped above it."""
    width, names = len(filled(header.cells)), 0  # `names` counts those in the last row of words
    for number, row in rows.items():
        if number > header.last:
            return
        values, cells = count_values(row), len(filled(row))
        if not values:
            names = cells
        if number >= header.first:
            is_study = count_expected(row, expected) < 2
            where = "no row of column names comes before it"
        else:
            is_study = cells >= width or cells <= names
            where = f"it comes before the header that has the columns, in row {header.first}"
        if values >= 2 and is_study:
            raise InputError(
                f"Row {number} looks like a study, but {where}. Put the column names above it, or "
                f"give the number of their row with {option('header_row')}."
            )


def _blocks(rows: Rows, headers: list[Header]) -> tuple[list[Rows], list[str], list[Note]]:
    """The rows under each header, the title over it, and notes on all rows that are neither."""
    first = headers[0]
    bodies: list[Rows] = [{} for _ in range(len(headers) + 1)]  # the first is above any header
    place = 0
    for number, row in rows.items():
        if place < len(headers) and number >= headers[place].first:
            place += 1
        if not place or number > headers[place - 1].last:
            bodies[place][number] = row

    def lone_text(number: int) -> str:
        cells = filled(rows.get(number, []))
        return as_text(cells[0]) if len(cells) == 1 and not is_number(cells[0]) else ""

    titles = [lone_text(header.first - 1) or str(i) for i, header in enumerate(headers, start=1)]
    between = [h.first - 1 for h, body in zip(headers[1:], bodies[1:], strict=False) if body]
    skipped = {
        "above the header": list(bodies[0]),
        "above a later header": [number for number in between if lone_text(number)],
        "below the table": _footnotes(bodies[-1]),
    }
    notes = []
    for where, numbers in skipped.items():
        if numbers:
            texts = listed((filled(rows[number])[0] for number in numbers), 3)
            text = f"What stands {where}, in {row_numbers(numbers)}, was skipped: {texts}."
            notes.append(Note(Topic.ROWS, text))
    gone = set(chain(*skipped.values()))
    for body in bodies:
        for number in gone.intersection(body):
            del body[number]
    if first.first < first.last:
        text = f"Rows {first.first} and {first.last} were read together as the header."
        notes.append(Note(Topic.READING, text))
    if len(headers) > 1:
        text = (
            f"The header comes again in {row_numbers([h.first for h in headers[1:]])}. The blocks "
            f"were joined by their column names; the column {BLOCK!r} tells them apart."
        )
        notes.append(Note(Topic.ROWS, text))
    return bodies[1:], number_repeats(titles), notes


def _footnotes(body: Rows) -> list[int]:
    """The lone cells of text that follow an empty row at the end of the table."""
    lone = []
    for number in reversed(body):
        cells = filled(body[number])
        if len(cells) > 1 or is_number(cells[0]):
            break
        lone.append(number)
    gaps = [number for number in lone if number - 1 not in body]
    return [number for number in reversed(lone) if gaps and number >= gaps[-1]]


def _stacked(headers: list[Header], bodies: list[Rows]) -> dict[str, list[Any]]:
    """The columns of all blocks. A later block may spell, order and extend the names otherwise."""
    cells: dict[str, list[Any]] = {}
    height = 0
    for header, body in zip(headers, bodies, strict=True):
        known = {name_key(name): name for name in cells}
        columns = list(zip_longest(header.cells, *body.values(), fillvalue=""))
        names = _under_same_groups(unique_names(c[0] for c in columns), header, headers[0])
        check_table_size(height + len(body), len(cells.keys() | names))
        for name, column in zip(names, columns, strict=True):
            if any(map(as_text, column)):
                spelled = name if name in cells else known.get(name_key(name), name)
                own = cells.setdefault(name if spelled in names else spelled, [])
                own += chain(repeat("", height - len(own)), column[1:])
        height += len(body)
    for own in cells.values():
        own += repeat("", height - len(own))
    return cells


def _under_same_groups(names: list[str], header: Header, first: Header) -> list[str]:
    """Under two rows of names, a later block's "Control Events" is the first's, wherever it is."""
    places = {name_key(alias): column for alias, column in first.aliases.items()}
    moved = {own: places.get(name_key(alias), own) for alias, own in header.aliases.items()}
    names = [moved.get(name, name) for name in names]
    if len(set(names)) < len(names):
        raise InputError(
            f"The header in row {header.first} has its groups in other places than that in row "
            f"{first.first}. Give the groups the same names, or the same order, in both."
        )
    return names


def _fill_dittos(name: str, column: list[Any], index: pd.Index) -> list[Note]:
    if _DITTO_MARKS.isdisjoint(column):
        return []
    marked = [i for i, cell in enumerate(column) if i and cell in _DITTO_MARKS]
    for i in marked:
        column[i] = column[i - 1]
    text = (
        f"In {quoted(name)}, the ditto mark in {row_numbers(index[marked])} was read as the cell "
        "above."
    )
    return [Note(Topic.READING, text)] if marked else []


def _rows_inside_cells(name: str, column: list[Any], index: pd.Index, rows: Rows) -> list[Note]:
    """A spreadsheet that opens a file with ditto marks puts the rows between them in one cell.

    That stops the reading. A cell that may as well be a remark with numbers in it gets a note.
    """
    broken = (i for i, cell in enumerate(column) if type(cell) is str and "\n" in cell)
    holding = [i for i in broken if _ROW_IN_A_CELL.search(column[i])]
    for number, delimiter in product(index[holding], ",;\t"):
        refuse_swallowed_rows(rows[number], number, delimiter)
    if not holding:
        return []
    text = (
        f"In {quoted(name)}, {row_numbers(index[holding])}, a cell holds what looks like a row of "
        f"data, which was not analysed: {quoted(column[holding[0]])}. A stray quotation mark may "
        "have swallowed it."
    )
    return [Note(Topic.ROWS, text)]

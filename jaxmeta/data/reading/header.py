"""Finding the rows that name the columns: the header, a second row of it, and repeats of it."""

import re
from collections.abc import Collection
from itertools import islice, pairwise, zip_longest
from typing import Any, NamedTuple, TypeAlias

from jaxmeta.data.names import name_key
from jaxmeta.data.numerals import is_number, read_number
from jaxmeta.data.table import number_repeats, unique_names
from jaxmeta.data.text import as_text, is_missing_number

SEARCHED_ROWS = 100
_SEARCHED_COLUMNS = 12  # for a repeated header, which is looked for in every row

Rows: TypeAlias = dict[int, list[Any]]  # the rows that are not empty, by their number in the file

_JOINED_NUMBERS = re.compile(
    r"[-−–+(\[]*[\d.,]+ ?(?:[-−–±/(\[,;]|to |(?:out )?of )(?:[^a-z]|to|cr?i|s[de]|n ?=)*",
    re.IGNORECASE,
)


class Header(NamedTuple):
    first: int
    last: int
    cells: list[str]
    aliases: dict[str, str]  # names that take in the upper row, such as "Control Events"


def filled(row: list[Any]) -> list[Any]:
    return [cell for cell in row if as_text(cell)]


def count_values(row: list[Any]) -> int:
    """How many cells hold a number, or several as in 12/100."""
    return sum(is_number(cell) or bool(_JOINED_NUMBERS.fullmatch(as_text(cell))) for cell in row)


def count_expected(row: list[Any], expected: Collection[str]) -> int:
    """How many of the `expected` name keys the row holds."""
    return len({name_key(cell) for cell in row}.intersection(expected))


def likeliest_header(rows: Rows, expected: Collection[str]) -> int:
    """The first row with the most expected names or, failing that, with the most words."""
    top = list(islice(rows, SEARCHED_ROWS))
    below = {number: rows[following] for number, following in pairwise(top)}

    def likeness(number: int) -> tuple[int, bool, int]:
        known = count_expected(rows[number], expected)
        words = sum(read_number(c) is None and not count_values([c]) for c in rows[number])
        # One known name proves little: a title or a line of export details can hold it too.
        if known < 2:
            return 0, count_values(rows[number]) < 2, words + known
        return known, count_values(below.get(number, [])) > 0, words

    best = max(top, key=likeness)
    keys = _keys(rows[best])
    return next(
        number
        for number in top
        if number == best or (_repeats(rows[number], keys) and count_values(below[number]) >= 2)
    )


def header_at(rows: Rows, number: int) -> Header:
    """The header that row `number` is, or is one half of."""
    above, row, below = (list(map(as_text, rows.get(number + i, []))) for i in (-1, 0, 1))
    if _continues(row, below):
        return _joined(number, row, below)
    if len(filled(above)) >= 2 and not count_values(above) and not _repeats(above, _keys(row)):
        return _joined(number - 1, above, row)
    return Header(number, number, row, {})


def later_headers(rows: Rows, header: Header) -> list[Header]:
    """The headers of blocks that were pasted below the first."""
    cells = filled(rows[header.last])
    keys, spellings = _keys(cells), {as_text(cell).casefold() for cell in cells}
    found = []
    for number, row in rows.items():
        start = [cell.strip().casefold() for cell in row[:_SEARCHED_COLUMNS] if type(cell) is str]
        if number > header.last and not spellings.isdisjoint(start) and _repeats(row, keys):
            two_rows = header.first < header.last
            alone = Header(number, number, list(map(as_text, row)), {})
            found.append(header_at(rows, number) if two_rows else alone)
    return found


def _keys(row: list[Any]) -> set[str]:
    return {name_key(cell) for cell in row if read_number(cell) is None}


def _repeats(row: list[Any], keys: set[str]) -> bool:
    """Whether the row is a header with most of these names, or they with most of its."""
    own = _keys(row)
    shared = len(own & keys)
    return shared >= 2 and 2 * shared > min(len(own), len(keys)) and not count_values(row)


def _continues(upper: list[str], lower: list[str]) -> bool:
    """Whether `lower` has names under a cell of `upper` that spans several columns."""
    if count_values(lower) or any(map(is_missing_number, filled(lower))):
        return False
    columns = list(zip_longest(upper, lower, fillvalue=""))
    return any(
        group and name and next_name and next_group in ("", group)
        for (group, name), (next_group, next_name) in pairwise(columns)
    )


def _joined(first: int, upper: list[str], lower: list[str]) -> Header:
    """Columns go by their lower cell if they have one, and also by both."""
    columns = list(zip_longest(upper, lower, fillvalue=""))
    cells = [name or group for group, name in columns]
    both, span = [], ""
    for (group, name), column in zip(columns, unique_names(cells), strict=True):
        span = (group or span) if name else ""
        if span and span != name:
            both.append((f"{span} {name}", column))
    aliases = dict(zip(number_repeats([a for a, _ in both]), [c for _, c in both], strict=True))
    return Header(first, first + 1, cells, aliases)

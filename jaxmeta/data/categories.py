"""Reading a column as categories, and telling whether it holds them."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.chronology import in_order_of_time, is_temporal
from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.numerals import is_number, read_number
from jaxmeta.data.numeric import are_whole, holds_numbers, numbers
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text, is_error, is_missing
from jaxmeta.errors import InputError

_TRUTH = {"true": 1.0, "false": 0.0}
_WITH_UNIT = re.compile(r"[-−+]?[\d.,]+ ?(\D+)")


def texts(table: Table, column: str) -> list[str | None]:
    """A column's tidy text, with None for missing values."""
    cells = table.written(column)
    distinct = set(cells)
    missing = set(filter(is_missing, distinct))
    if "+" in distinct:
        missing -= {"-", "−", "–"}  # a sign, as in receptor status
    return [None if cell in missing else cell for cell in cells]


def as_written(table: Table, column: str) -> pd.Categorical:
    """A column's text as levels: in a declared order, or sorted, with numbers first and by size."""
    series, cells = table.cells[column], texts(table, column)
    present = {cell for cell in cells if cell is not None}
    if isinstance(series.dtype, pd.CategoricalDtype):
        order = dict.fromkeys(map(as_text, series.cat.categories))
        return pd.Categorical(cells, [level for level in order if level in present])

    def place(level: str) -> tuple[float, str]:
        readings = read_number(level) or ()
        return min((x for x in readings if not math.isnan(x)), key=abs, default=math.inf), level

    return pd.Categorical(cells, sorted(present, key=place))


def codes_that_merge(table: Table, column: str) -> list[str]:
    """Two spellings of one number, such as 1.1 and 1.10, in a column of numbers; else none."""
    cells, values = table.cells[column], numbers(table, column)
    if cells.dtype.kind != "O" or are_whole(values[~np.isnan(values)]):
        return []
    spellings: dict[float, str] = {}
    for cell, value in zip(cells.tolist(), values.tolist(), strict=True):
        if value > 1 and value % 1 and isinstance(cell, str):
            text = cell.strip()
            if len(spellings.setdefault(value, text)) != len(text):
                return [spellings[value], text]
    return []


def moderator_values(table: Table, column: str, *, as_categories: bool) -> pd.Series:
    """Float64 or categorical values. A mix of numbers and text is an error unless told apart."""
    if isinstance(table.cells[column].dtype, pd.CategoricalDtype):
        return pd.Series(as_written(table, column))
    if holds_numbers(table, column):
        return _number_levels(table, column) if as_categories else pd.Series(numbers(table, column))
    cells = texts(table, column)
    present = [cell for cell in dict.fromkeys(cells) if cell is not None]
    if not as_categories and _meant_as_numbers(present):
        cure = f"Correct it, or write C({column}) in the formula to use categories."
        return pd.Series(numbers_or_truths(table, column, cure))
    return pd.Series(pd.Categorical(cells, sorted(present)))


def _number_levels(table: Table, column: str) -> pd.Series:
    if codes := codes_that_merge(table, column):
        table.note(
            f"In {quoted(column)}, {listed(codes)} were kept apart, as codes. Write them alike "
            "if they are one number."
        )
        return pd.Series(as_written(table, column))
    levels = pd.Categorical(numbers(table, column))
    if are_whole(levels.categories):  # so that a level is named "1948" rather than "1948.0"
        levels = levels.rename_categories(levels.categories.astype("int64"))
    return pd.Series(levels)


def numbers_or_truths(table: Table, column: str, cure: str = "") -> np.ndarray:
    """Like `numbers`, but a column of TRUE and FALSE gives 1 and 0."""
    cells = texts(table, column)
    if all(cell is None or cell.casefold() in _TRUTH for cell in cells):
        return np.array([_TRUTH[cell.casefold()] if cell else np.nan for cell in cells])
    return numbers(table, column, cure=cure)


def _meant_as_numbers(distinct: list[str]) -> bool:
    """Some are numbers, or all are truths, dates, times, or numbers with a unit, like "45%"."""
    if all(cell.casefold() in _TRUTH for cell in distinct):
        return True
    if any(map(is_number, distinct)) or all(map(is_temporal, distinct)):
        return True
    units = {match[1] if (match := _WITH_UNIT.fullmatch(cell)) else None for cell in distinct}
    return len(units) == 1 and None not in units


def note_unordered_dates(table: Table, column: str, levels: pd.Index) -> None:
    """A factor's column is never refused, so a doubt about the order of its dates is stated."""
    if all(isinstance(level, str) and is_temporal(level) for level in levels):
        try:
            in_order_of_time(column, list(levels))
        except InputError as doubt:
            table.note(f"{doubt} Until then, they sort as text.")


def spelling_key(level: str) -> str:
    """What spellings have in common that differ only by case, spaces or a final full stop."""
    return "".join(unicodedata.normalize("NFKC", level).casefold().split()).removesuffix(".")


def check_levels(table: Table, column: str, levels: Collection[Any], kept: np.ndarray) -> None:
    """Refuse a level such as #REF! in a factor or a grouping, and point out similar ones."""
    if errors := [level for level in levels if isinstance(level, str) and is_error(level)]:
        is_wrong = np.array([cell in errors for cell in table.written(column)]) & kept
        table.forbid(is_wrong, column, "is a formula's error. Correct it, or leave it empty.")
    note_similar_levels(table, column, levels)


def note_similar_levels(table: Table, column: str, levels: Collection[Any]) -> None:
    """Point out spellings that may be one level. Case can matter (AA, Aa), so none are merged."""
    similar = defaultdict(list)
    for level in sorted(level for level in levels if isinstance(level, str)):
        similar[spelling_key(level)].append(level)
    if groups := [group for group in similar.values() if len(group) > 1]:
        shown = listed(groups, show=lambda group: f"({listed(group)})")
        table.note(
            f"In {quoted(column)}, the levels {shown} differ only by case, spaces or a full stop. "
            "They were kept apart; spell them alike if they are one level."
        )

    spellings = defaultdict(set)
    for cell in {cell for cell in table.cells[column].tolist() if isinstance(cell, str)}:
        spellings[as_text(cell)].add(unicodedata.normalize("NFC", cell))
    merged = [level for level in levels if len(spellings[level]) > 1]
    if merged:
        table.note(
            f"In {quoted(column)}, spellings of {listed(merged)} that differ only by stray spaces "
            "were taken as the same level."
        )

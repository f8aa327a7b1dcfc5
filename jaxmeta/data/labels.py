"""Naming the studies."""

import re

import pandas as pd

from jaxmeta.data.categories import texts
from jaxmeta.data.names import name_key, unnumbered_key
from jaxmeta.data.numerals import is_number
from jaxmeta.data.table import Table, number_repeats
from jaxmeta.data.text import as_text

_NAMES = ("slab", "studlab", "study", "study name", "study label", "label", "study or subgroup")
_AUTHORS = ("author", "authors", "first author")
_IDENTIFIERS = ("study id", "trial", "name", "id")
_CITATIONS = ("author year", "author, year", "author (year)", "study (year)", "citation")
_YEARS = ("year", "publication year", "pub year")


def study_labels(table: Table) -> list[str]:
    """A name for each row, or "" if it has none. Names may repeat."""
    if table.label is not None:
        return [name or "" for name in names_in(table, table.label)]
    names, index = usual_names(table)[1], table.cells.index
    are_numbers = all(not name or is_number(name) for name in names[:100])
    has_own_index = not table.from_file and not index.equals(pd.RangeIndex(len(table)))
    # Words are better than numbers, and a column is better than the index.
    if are_numbers and has_own_index and not (names and pd.api.types.is_integer_dtype(index)):
        return [" ".join(map(as_text, i)) if isinstance(i, tuple) else as_text(i) for i in index]
    return [name or "" for name in names] if names else [str(i + 1) for i in range(len(table))]


def distinct_labels(table: Table) -> list[str]:
    """A row without a name has that of its study, if that was filled in from above."""
    names = table.labels
    if "" in names and (column := table.label or usual_names(table)[0]):
        filled = names_in(table, column)
        if table.label is None and column in table.origins:  # which has the study's year too
            studies = table.origins[column].iloc[table.positions]
            filled = [own and study for own, study in zip(filled, studies, strict=True)]
        names = [name or own or "" for name, own in zip(names, filled, strict=True)]
    return number_repeats([name or table.row(row) for row, name in enumerate(names)])


def names_in(table: Table, column: str) -> list[str | None]:
    """Whole numbers lose the ".0" that a program gave them."""
    whole = re.compile(r"(\d+)[.,]0")
    return [
        match[1] if text and (match := whole.fullmatch(text)) else text
        for text in texts(table, column)
    ]


def usual_names(table: Table) -> tuple[str | None, list[str | None]]:
    """The first usual column that holds words, or else the first that holds numbers; its names."""
    usual = (_usual_column(table, n) for n in (*_NAMES, *_AUTHORS, *_IDENTIFIERS, *_CITATIONS))
    columns = list(filter(None, [*usual, table.label]))
    # R and pandas write row names in a first column that has no header.
    numbered = []
    for column in columns + [name for name in table.names[:1] if name == "column 1"]:
        names = names_in(table, column)
        if any(name and not is_number(name) for name in names[:100]):
            return column, with_years(table, names)
        if column in columns and any(names):
            numbered.append((column, names))
    return numbered[0] if numbered else (None, [])


def _usual_column(table: Table, name: str) -> str | None:
    """The first column of that name: repeats are no reason to stop over a default label."""
    return next((c for c in table.names if unnumbered_key(c) == name_key(name)), None)


def with_years(table: Table, names: list[str | None]) -> list[str | None]:
    column = next(filter(None, (_usual_column(table, name) for name in _YEARS)), None)
    if column is None:
        return names
    return [
        f"{name} {year}" if name and year and not re.search(r"\d{4}", name) else name
        for name, year in zip(names, names_in(table, column), strict=True)
    ]

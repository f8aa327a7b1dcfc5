"""A table of raw cells that knows where each came from, so that messages can point at it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from jaxmeta.data.messages import quoted
from jaxmeta.data.names import find_name, match_name, name_key, unnumbered_key
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Bool, Int

Column: TypeAlias = np.ndarray  # a float64 for each row of a table, with NaN where it is missing


@dataclass
class Table:
    """Columns as they were read, and what is known about them so far.

    Attributes:
        cells: the columns, under unique names. The index is the DataFrame's own, or the
            row numbers that a spreadsheet would show.
        from_file: which of those the index is.
        delimiter, decimal: the file's field separator, and the decimal mark if the user gave it.
        label: the column that the user gave for the studies' names.
        labels: the studies' names once they are known, with "" for a row that has none.
        origins: each row's study according to each column that names studies, by position.
        notes: what the user should be told about how the table was understood.
        parsed: the columns already read as numbers.
        aliases: further names for columns, such as "Control Events" under a header of two rows.
        joined: for each column split off from cells such as 12/100, the one that it came from.
        positions: each row's place among the `rows_read` that the table had at first.
    """

    cells: pd.DataFrame
    from_file: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    label: str | None = None
    labels: Sequence[str] = ()
    origins: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: list[Note] = field(default_factory=list)
    parsed: dict[str, Column] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    joined: dict[str, str] = field(default_factory=dict)
    positions: Int[np.ndarray, " rows"] = field(init=False)
    rows_read: int = field(init=False)

    def __post_init__(self) -> None:
        self.rows_read = len(self.cells)
        self.positions = np.arange(self.rows_read)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Table:
        headers = (" ".join(map(as_text, n)) if isinstance(n, tuple) else n for n in frame.columns)
        return cls(frame.set_axis(unique_names(headers), axis="columns"))

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    @property
    def spellings(self) -> dict[str, str]:
        """The column for each name and alias."""
        own = {name: name for name in self.names}
        keys = set(map(name_key, own)) if self.aliases else ()
        return own | {a: column for a, column in self.aliases.items() if name_key(a) not in keys}

    def find(self, name: object) -> str:
        spellings = self.spellings
        return spellings[find_name(name, spellings)]

    def first_of(self, names: Iterable[str]) -> str | None:
        """The column for the first of `names` that the table has."""
        spellings = self.spellings
        keys = {*map(name_key, spellings), *map(unnumbered_key, spellings)}
        found = (match_name(name, spellings) for name in names if name_key(name) in keys)
        return next((spellings[match] for match in found if match), None)

    def titles(self, column: str) -> list[str]:
        """A column's name and its aliases."""
        return [column, *(alias for alias, own in self.aliases.items() if own == column)]

    def written(self, column: str) -> list[str]:
        """Each cell's tidy text, with the words for missing values as they are."""
        cells = self.cells[column]
        are_integers = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu"
        return list(map(str if are_integers else as_text, cells.tolist()))

    def keep(self, rows: Bool[np.ndarray, " rows"]) -> None:
        """Drop the other rows. The caller accounts for them in a note."""
        self.cells, self.positions = self.cells[rows], self.positions[rows]
        self.labels = list(compress(self.labels, rows))
        self.parsed = {column: values[rows] for column, values in self.parsed.items()}

    def put(self, column: str, cells: Iterable[Any]) -> None:
        """Add or replace a column, leaving the user's DataFrame as it is."""
        self.cells = self.cells.copy(deep=False)
        self.cells[column] = np.array(list(cells), dtype=object)
        self.parsed.pop(column, None)

    def note(self, text: str, topic: Topic = Topic.READING) -> None:
        self.notes.append(Note(topic, text))

    def row(self, position: int) -> str:
        """Such as "Row 2 (Aronson 1948)"."""
        index = as_text(self.cells.index[position])
        place = f"Row {index}" if self.from_file else f"Index {index}"
        label = self.labels[position] if self.labels else index
        if label in (index, place, ""):
            return place
        return f"{place} ({'study ' * label.isdigit()}{label[:60]})"

    def reject(self, position: int, column: str, problem: str) -> NoReturn:
        """Stop at a cell. `problem` continues a sentence whose subject is the cell's text."""
        cell = quoted(self.cells[column].iloc[position])
        raise InputError(f"{self.row(position)}, column {quoted(column)}: {cell} {problem}")

    def forbid(self, wrong: Bool[np.ndarray, " rows"], column: str, problem: str) -> None:
        """Stop at the first cell of `column` that is `wrong`, if any is."""
        if wrong.any():
            self.reject(int(wrong.argmax()), column, problem)


def unique_names(headers: Iterable[Any]) -> list[str]:
    """Tidy headers. An empty one becomes "column 3", and repeats become "n #1" and "n #2"."""
    return number_repeats([as_text(h) or f"column {i}" for i, h in enumerate(headers, start=1)])


def number_repeats(names: list[str]) -> list[str]:
    counts = Counter(names)
    if len(counts) == len(names):
        return names
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} #{seen[name]}" if counts[name] > 1 else name)
    return number_repeats(numbered)

"""The exports of Cochrane's RevMan 5 and RevMan Web."""

from collections.abc import Collection, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from jaxmeta.data.categories import texts
from jaxmeta.data.effects.roles import of_kind
from jaxmeta.data.messages import counted, listed, option
from jaxmeta.data.notes import Topic
from jaxmeta.data.numerals import rough_number
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

_NUMBERING = ("Comparison Number", "Outcome Number", "Subgroup Number")
_HEADINGS = ("Comparison", "Outcome", "Subgroup")
# For each version, the columns that tell analyses apart, and those that only an export has.
_ANALYSES = (
    ((*_NUMBERING[:2], "Outcome"), [["Outcome Number"], _NUMBERING[::2]]),
    (("Analysis group", "Analysis number", "Analysis name"), [["Analysis name", "Analysis group"]]),
)
_SETTINGS = ("Data Type", "Effect Measure")  # given on the outcome's row alone
# RevMan writes 0 for a cell that was left empty. These cannot all be 0 in a study.
_NEVER_ZERO = (
    *[(name,) for name in ("Total 1", "Total 2", "Experimental N", "Control N")],
    *[(name,) for name in ("SE", "GIV SE", "Variance")],
    ("CI start", "CI end"),
)


def analysis_columns(table: Table) -> list[str]:
    """The columns that number and name each analysis, if the table is an export."""
    for names, required in _ANALYSES:
        if all(table.first_of(one_of) for one_of in required):
            return [column for name in names if (column := table.first_of([name]))]
    return []


def unfold_headings(table: Table) -> dict[str, list[str]]:
    """Turn RevMan 5's rows for comparisons, outcomes and subgroups into columns of the studies.

    Returns the new columns, under the column whose cells they came from.
    """
    if not (table.first_of(["Outcome Number"]) and analysis_columns(table)):
        return {}
    numbers = pd.DataFrame({i: _values(table, own) for i, own in enumerate(_NUMBERING)})
    level = _heading_levels(table, numbers)
    if not (level >= 0).any():
        return {}

    def fill_down(written: Sequence[str | None], depth: int) -> pd.Series:
        cells = pd.Series(written, dtype=object).where(level == depth)
        return cells.groupby([numbers[i] for i in range(depth + 1)]).transform("first")

    name = table.first_of(["Name"])
    names = texts(table, name) if name else table.labels
    added = [heading for heading in _HEADINGS if not table.first_of([heading])]
    for heading in added:
        table.put(heading, fill_down(names, _HEADINGS.index(heading)))
    for setting in filter(None, (table.first_of([own]) for own in _SETTINGS)):
        table.put(setting, fill_down(texts(table, setting), 1))
    table.aliases.setdefault("Analysis name", table.find("Outcome"))
    table.note(
        f"RevMan's {counted(int((level >= 0).sum()), 'row')} for comparisons, outcomes and "
        f"subgroups are not studies: {listed(compress(table.labels, level >= 0))}. Their names "
        f"are in the columns {listed(_HEADINGS)}.",
        Topic.ROWS,
    )
    table.keep(level < 0)
    return {name: added} if name else {}


def _values(table: Table, name: str) -> np.ndarray:
    column = table.first_of([name])
    return np.nan_to_num(_rough(table, column)) if column else np.zeros(len(table))


def _rough(table: Table, column: str) -> np.ndarray:
    """NaN for a cell that is no number: it is no error until its row has been chosen."""
    return np.array(list(map(rough_number, table.cells[column].tolist())))


def _heading_levels(table: Table, numbers: pd.DataFrame) -> np.ndarray:
    """0, 1 or 2 for the row of a comparison, an outcome or a subgroup, and −1 for a study."""
    depth = np.where(numbers[1] == 0, 0, np.where(numbers[2] == 0, 1, 2))
    is_first = ~numbers.duplicated().to_numpy()
    setting = table.first_of(_SETTINGS)
    has_setting = np.array([bool(t) for t in texts(table, setting)] if setting else [False])
    is_outcome = has_setting & ~has_setting.all()
    if not ((depth == 0).any() or is_outcome.any()):
        return np.full(len(table), -1)  # someone has already taken the headings out
    # Some may have been deleted, so a first row must also look like a heading, as most do.
    totals = pd.Series(_values(table, "Total 1"))
    own = totals.groupby([numbers[i] for i in numbers]).transform("sum")
    has_subgroups = numbers[2].groupby([numbers[0], numbers[1]]).transform("max") > 0
    is_heading = (totals == 0) | (own == 2 * totals) | is_outcome | (has_subgroups & (depth == 1))
    for level in (1, 2):
        if is_heading[is_first & (depth == level)].mean() > 0.5:
            is_heading |= depth == level
    return np.where(is_first & is_heading, depth, -1)


def drop_second_entries(table: Table, in_use: Collection[str]) -> None:
    """RevMan Web can enter a study once for the overall result and again for its subgroups."""
    column = table.first_of(["Applicability"])
    if column is None or column in in_use:
        return
    scope, labels = np.array(texts(table, column), dtype=object), pd.Series(table.labels)
    dropped, kept = "SUBGROUP_ONLY", "OVERALL_ONLY"
    if table.first_of(["Subgroup"]) in in_use:
        dropped, kept = kept, dropped
    twice = (scope == dropped) & labels.isin(labels[scope == kept]).to_numpy()
    if twice.any():
        table.note(
            f"{counted(int(twice.sum()), 'row')} marked {dropped} would count patients twice, and "
            f"went unused: {listed(compress(table.labels, twice))}. Those marked {kept} were used.",
            Topic.ROWS,
        )
        table.keep(~twice)


def mark_empty_cells(table: Table, columns: dict[str, str]) -> None:
    """Take RevMan's zeros for what they are in the `columns` that give the effects."""
    values = [columns[role] for role in of_kind(columns, "events", "mean", "oe", "effect")]
    if values and not any(np.nan_to_num(_rough(table, c)).any() for c in values):
        raise InputError(
            f"{listed(values)} hold nothing but 0 in these rows, so this analysis has no events or "
            f"has another type of data. Choose another {option('measure')}, or other rows with "
            f"{option('where')}."
        )
    for role in of_kind(columns, "sd"):
        if (empty := _rough(table, columns[role]) == 0).any():
            _mark(table, columns[role], empty)
            table.note("RevMan gives no weight to a study with an SD of 0 in either group.")
    for names in _NEVER_ZERO:
        own = [c for name in names if (c := table.first_of([name])) and c in columns.values()]
        empty = np.all([_rough(table, column) == 0 for column in own], axis=0)
        if len(own) == len(names) and empty.any():
            for column in filter(None, [*own, columns.get("effect")]):
                _mark(table, column, empty)


def _mark(table: Table, column: str, empty: np.ndarray) -> None:
    table.put(column, table.cells[column].astype(object).mask(empty, "not estimable"))

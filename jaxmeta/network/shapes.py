"""A table in any of three shapes, as one with a row for each arm."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmeta.data.categories import texts
from jaxmeta.data.effects.assignment import note_guesses
from jaxmeta.data.effects.roles import Roles
from jaxmeta.data.labels import names_in, study_labels
from jaxmeta.data.messages import listed, option
from jaxmeta.data.names import match_name
from jaxmeta.data.rows.origins import study_origins
from jaxmeta.data.rows.repeats import fill_named_once
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

STUDY_NAMES = ("study", "studlab", "study id", "study name", "trial", "id")
TREATMENT_NAMES = ("treatment", "treat", "trt", "intervention", "t")
# Such as "n2", "Events #2" and "r[,2]".
_NUMBERED = re.compile(r"(.*?[^\W\d_])[\W_]*(\d{1,2})\W*")


class Stacked(NamedTuple):
    """A row for each arm, with its study's name as its label."""

    table: Table
    treatment: str  # the column
    lines: Int[np.ndarray, " rows"] | None = None  # where arms stood side by side, each one's row
    per_arm: Sequence[str] = ()  # and the columns that each had to itself


def study_column(table: Table, study: str | None) -> str | None:
    return table.first_of(STUDY_NAMES) if study is None else table.find(study)


def name_studies(table: Table, study: str | None) -> None:
    """By the column of studies, or else as any table's rows are named."""
    table.label = column = study_column(table, study)
    if column is None:
        table.note(
            "Rows were named by author and year, or else by position, and rows of one name were "
            f"taken as one study. To name a column of studies, use {option('study')}."
        )
    else:
        if study is None and column != table.first_of(STUDY_NAMES[:2]):
            note_guesses(table, {"study": column})
        table.origins = study_origins(table)
        fill_named_once(table, [column])
        unnamed = np.array([name is None for name in names_in(table, column)])
        table.forbid(unnamed, column, "names no study. Give each row its study.")
    table.labels = [name or table.row(row) for row, name in enumerate(study_labels(table))]


def stacked(table: Table, treatment: str | None, roles: Roles | None) -> Stacked:
    """`roles` are those of two groups, whose usual names, such as ai and n1i, number the arms."""
    wanted = TREATMENT_NAMES if treatment is None else [treatment]
    numbered = _numbered_columns(table, roles)
    for name in wanted:
        if stem := match_name(name, numbered):
            return _side_by_side(table, stem, numbered)
        if column := table.first_of([name]):
            return Stacked(_rows_of(table, table.cells, np.arange(len(table))), column)
    raise InputError(
        f"No column was found for the treatments. Name it with {option('treatment')}, which for "
        f"'drug1' and 'drug2' is 'drug'. The columns are {listed(table.names, 15)}."
    )


def _numbered_columns(table: Table, roles: Roles | None) -> dict[str, dict[int, str]]:
    """For each name that comes with the numbers 1 and 2, its column for each number."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for column in table.names:
        match = _NUMBERED.fullmatch(column)
        if not match and roles and roles.is_meant(column, table.names):
            match = _NUMBERED.fullmatch(roles.role_of(column) or "")
        if match:
            found[match_name(match[1], found) or match[1]][int(match[2])] = column
    return {stem: columns for stem, columns in found.items() if {1, 2} <= columns.keys()}


def _side_by_side(table: Table, treatment: str, numbered: dict[str, dict[int, str]]) -> Stacked:
    parts, lines = [], []
    for number, column in sorted(numbered[treatment].items()):
        own = {
            stem: table.cells[columns[number]].to_numpy(object) if number in columns else None
            for stem, columns in numbered.items()
        }
        is_named = np.array([name is not None for name in texts(table, column)])
        if number <= 2:
            table.forbid(~is_named, column, "names no treatment, and a study needs two arms.")
        parts.append(table.cells.assign(**own)[is_named])
        lines.append(np.flatnonzero(is_named))
    order = np.argsort(rows := np.concatenate(lines), kind="stable")
    cells = pd.concat(parts).iloc[order]
    return Stacked(_rows_of(table, cells, rows[order]), treatment, rows[order], list(numbered))


def _rows_of(table: Table, cells: pd.DataFrame, rows: Int[np.ndarray, " n"]) -> Table:
    labels = [table.labels[row] for row in rows]
    return replace(table, cells=cells, labels=labels, origins=pd.DataFrame(), parsed={})

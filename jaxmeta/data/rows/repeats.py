"""Studies that come more than once: as several analyses in one table, or as dependent effects."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxmeta.data.categories import as_written, note_similar_levels, spelling_key
from jaxmeta.data.labels import usual_names
from jaxmeta.data.messages import counted, listed, option, quoted
from jaxmeta.data.names import name_key
from jaxmeta.data.notes import Topic
from jaxmeta.data.reading.layout import BLOCK
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

_ANALYSIS_NAMES = (
    "analysis",
    "analysis number",
    "endpoint",
    "comparison",
    "outcome",
    "outcome name",
    "outcome number",
    "outcome measure",
)


def refuse_several_exported(table: Table, columns: list[str], in_use: Collection[str]) -> None:
    """`columns` number and name RevMan's analyses. Those `in_use` may tell them apart."""
    keys = pd.DataFrame({column: table.written(column) for column in (*columns, *in_use)})
    about = [c for c in in_use if c in columns or name_key(c) == "comparison"]
    distinct = keys[list(dict.fromkeys([*columns, *about]))].drop_duplicates()
    if distinct.duplicated(about).any() if about else len(distinct) > 1:
        raise _several(keys[columns])


def fill_named_once(table: Table, groups: Collection[str]) -> None:
    """A study, group or outcome that is named only in its first row holds for the others too.

    A column that mostly repeats its names is not written that way, so its empty cells stay empty.
    The exception is one that is empty exactly where the study's name is, and never has a name in
    two rows running: a site or a species that is given once for each study.
    """
    studies = [c for c in table.origins if table.origins[c].notna().is_monotonic_increasing]
    grouping = [*studies, *map(table.find, groups)]
    written = pd.DataFrame({c: table.written(c) for c in (*grouping, *_analysis_columns(table))})
    for column in written:
        cells = written[column]
        names, is_empty = cells[cells != ""], _gaps(cells)
        if not is_empty.any():
            continue
        if column in grouping:
            with_study = any(is_empty.equals(_gaps(written[study])) for study in studies)
            is_once = is_empty.sum() >= names.duplicated().sum() or (
                with_study and not cells.eq(cells.shift())[names.index].any()
            )
        else:
            is_once = 1 < len(names) <= len(cells) / 2 and cells[0] and names.is_unique
        if is_once:
            above = np.maximum.accumulate(np.where(is_empty, 0, cells.index))
            table.cells = table.cells.copy(deep=False)  # unlike `put`, this keeps the column's type
            table.cells[column] = table.cells[column].array[above]
            table.note(
                f"In {quoted(column)}, each empty cell was read as the one above it: "
                f"{counted(int(is_empty.sum()), 'cell')} in all."
            )


def _gaps(cells: pd.Series) -> pd.Series:
    """The empty cells that have a name somewhere above them."""
    return (cells == "") & (cells != "").cummax()


def _analysis_columns(table: Table) -> list[str]:
    wanted = set(map(name_key, _ANALYSIS_NAMES))
    return [column for column in table.names if name_key(column) in wanted or column == BLOCK]


def check_one_analysis(table: Table, in_use: Collection[str]) -> None:
    """Stop if a column such as "Outcome" divides the table into analyses of the same studies."""
    for column in [column for column in _analysis_columns(table) if column not in in_use]:
        values = pd.Series(table.written(column), name=column)
        values = values.mask(values == "").ffill().fillna("")  # as in merged cells
        if (values.value_counts() > 1).sum() < 2:
            continue
        named = table.origins.get(usual_names(table)[0])
        studies = values.index if named is None else named.to_numpy()[table.positions]
        if 2 * (values.groupby(studies).transform("nunique") > 1).sum() >= len(table):
            raise _several(values.to_frame())
        if column != BLOCK:
            table.note(
                f"Rows with different values of {quoted(column)} were pooled: "
                f"{listed(values.unique())}. To analyse one, use {option('where')}.",
                Topic.ROWS,
            )


def _several(keys: pd.DataFrame) -> InputError:
    """The last column of `keys` is the most telling."""
    counts = Counter(keys.itertuples(index=False, name=None))
    has_own_name = len({key[-1] for key in counts}) == len(counts)
    first = dict(zip(keys.columns, next(iter(counts)), strict=True))
    choosing = keys.columns[-1:] if has_own_name else keys.columns[:2]
    flags = " ".join(f'--where "{column}={first[column][:100]}"' for column in choosing)

    def show(key: tuple[str, ...]) -> str:
        return f"{'.'.join(key[:-1])} {quoted(key[-1])} ({counted(counts[key], 'row')})".strip()

    return InputError(
        f"The table holds {len(counts):,} analyses: {listed(counts, 30, show)}. Choose one with "
        f"{option('where')}, as in {flags}. To fit several together, name each there."
    )


def note_repeated_studies(table: Table, kept: np.ndarray, has_unnamed: bool) -> None:
    for column in table.origins:
        names = table.origins[column].iloc[table.positions[kept]].dropna().tolist()
        keys = list(map(spelling_key, names))
        spelled, counts = dict(zip(keys[::-1], names[::-1], strict=True)), Counter(keys)
        if repeated := [f"{quoted(spelled[key])} ({n})" for key, n in counts.items() if n > 1]:
            rows, studies = int(kept.sum()), int(kept.sum()) - len(names) + len(counts)
            unnamed = ", counting a row without a name with the one above" * has_unnamed
            table.note(
                f"The {rows:,} rows come from {counted(studies, 'study', 'studies')}: there are "
                f"several for {listed(repeated, show=str)}{unnamed}. Each row was taken as an "
                "independent study, which can make the intervals too narrow. Name the column of "
                f"studies, such as {quoted(column)}, with {option('cluster')}.",
                Topic.DEPENDENCE,
            )
            note_similar_levels(table, column, set(as_written(table, column)[kept].dropna()))
            return

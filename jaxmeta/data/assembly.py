"""From a table's effects and moderators to the studies that have them all."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from jaxmeta.data.categories import (
    as_written,
    check_levels,
    moderator_values,
    note_unordered_dates,
)
from jaxmeta.data.cleaning import cleaned
from jaxmeta.data.design.formula import Formula
from jaxmeta.data.design.matrix import Design, build_design
from jaxmeta.data.effects.mixtures import note_mixed_differences
from jaxmeta.data.effects.result import Effects
from jaxmeta.data.effects.sizes import sample_sizes
from jaxmeta.data.labels import distinct_labels
from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.rows.repeats import note_repeated_studies
from jaxmeta.data.studies import LeftOut, Studies
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError


def assemble(
    table: Table, effects: Effects, formulas: Mapping[str, Formula], groups: Sequence[str]
) -> Studies:
    """`formulas` are by keyword; that of the mean is "moderators"."""
    missing = {column: np.isnan(cells) for column, cells in effects.inputs.items()}
    has_data = ~np.all(list(missing.values()), axis=0)
    names, table.labels = table.labels, distinct_labels(table, has_data)
    values = {
        variable: moderator_values(table, variable.column, as_categories=variable.as_categories)
        for formula in formulas.values()
        for variable in formula.variables.values()
    }
    missing |= {variable.column: own.isna().to_numpy() for variable, own in values.items()}
    kept, left_out = _complete_cases(table, missing)
    for row in np.flatnonzero(kept & ~np.isfinite(effects.y))[:1]:
        raise InputError(f"{table.row(row)}: the effect overflows. Check {listed(effects.inputs)}.")

    values = {variable: own[kept].reset_index(drop=True) for variable, own in values.items()}
    factors = {}
    for variable, own in values.items():
        if own.dtype == "category":
            values[variable] = own.cat.remove_unused_categories()
            levels = factors[variable.column] = values[variable].cat.categories
            check_levels(table, variable.column, levels, kept)
            note_unordered_dates(table, variable.column, levels)
    rows = np.flatnonzero(kept)

    def design_of(formula: Formula) -> Design:
        own = {key: values[variable] for key, variable in formula.variables.items()}
        frame = pd.DataFrame(own, index=range(len(rows)))
        return build_design(formula, frame, lambda position: table.row(rows[position]))

    designs = {key: design_of(formula) for key, formula in formulas.items()}
    design = designs.pop("moderators")

    for (topic, sentence), concerned in effects.remarks.items():
        if (concerned & kept).any():
            table.note(sentence.format(listed(compress(table.labels, concerned & kept))), topic)
    note_mixed_differences(table, effects, kept)
    note_repeated_studies(table, kept, has_unnamed="" in compress(names, kept))
    grouping = {name: _group(table, table.find(name), kept) for name in dict.fromkeys(groups)}
    notes = tuple(dict.fromkeys(table.notes))  # before `cleaned` reads the unused columns
    summaries = None if effects.summaries is None else pd.DataFrame(effects.summaries)[kept]
    sizes = sample_sizes(table, effects.summaries)[kept]
    labels, positions = tuple(compress(table.labels, kept)), table.positions[kept]
    table.keep(kept)
    frame, unreadable, codes = cleaned(table, factors)
    return Studies(
        y=effects.y[kept],
        v=effects.v[kept],
        X=design.X,
        labels=labels,
        terms=design.terms,
        factors=design.factors,
        left_out=left_out,
        notes=notes,
        scale=effects.scale.for_studies(effects.v[kept]),
        table=frame,
        encode=design.encode,
        unreadable=unreadable,
        codes=codes,
        aliases=table.aliases,
        groups=grouping,
        positions=positions,
        rows_read=table.rows_read,
        summaries=None if summaries is None else summaries.reset_index(drop=True),
        sizes=sizes if (sizes > 0).all() else None,
        designs=designs,
    )


def _group(table: Table, column: str, kept: np.ndarray) -> pd.Categorical:
    labels = as_written(table, column)
    table.forbid(labels.isna() & kept, column, "names no group. Give each row its group.")
    labels = labels[kept].remove_unused_categories()
    check_levels(table, column, labels.categories, kept)
    return labels


def _complete_cases(
    table: Table, missing: dict[str, np.ndarray]
) -> tuple[np.ndarray, tuple[LeftOut, ...]]:
    """A mask of the rows that have every value, and why the others are left out."""
    for column, gaps in missing.items():
        if gaps.all():
            raise InputError(f"Column {quoted(column)} has no values. Fill it in, or use another.")
    kept = ~np.any(list(missing.values()), axis=0)
    if not kept.any():
        incomplete = [column for column, gaps in missing.items() if gaps.any()]
        raise InputError(f"No study is left: each lacks a value in one of {listed(incomplete)}.")

    sources: dict[str, np.ndarray] = {}  # a joined cell is named once, as the file has it
    for column, gaps in missing.items():
        source = table.joined.get(column, column)
        sources[source] = gaps | sources.get(source, False)
    cells = {column: table.cells[column].to_numpy() for column in sources}

    def gap(column: str, row: int) -> str:
        text = as_text(cells[column][row])
        return f"{column} ({quoted(text)})" if text else column

    return kept, tuple(
        LeftOut(
            table.labels[row],
            "missing " + ", ".join(gap(column, row) for column in sources if sources[column][row]),
        )
        for row in np.flatnonzero(~kept).tolist()
    )

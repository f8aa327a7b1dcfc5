"""Effects from raw summaries, by a measure's formula."""

import numpy as np

from jaxmeta.data.effects import medians, statistics
from jaxmeta.data.effects.assignment import overlooked
from jaxmeta.data.effects.measures import Measure
from jaxmeta.data.effects.result import Effects
from jaxmeta.data.effects.summaries import Summary, some_spread
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.table import Column, Table


def computed_effects(table: Table, measure: Measure, columns: dict[str, str]) -> Effects:
    """`columns` has the column of each role."""
    summary = Summary(table, dict(columns))
    measure.kind.read(summary)
    medians.estimate_missing(summary)
    for check in (some_spread, *measure.needs):
        check(summary)
    values = _corrected(summary, measure.kind.cells) if measure.corrects_zeros else summary.values
    y, v = statistics.fill_missing(summary, *measure.formula(*values.values()))

    is_known = ~np.isnan(y + v)
    if not is_known.all() and (advice := overlooked(table, measure.kind.roles, columns)):
        table.note(advice)
    if measure.scale.caution:
        table.note(measure.scale.caution, Topic.INFERENCE)
    # An empty cell is no loss to a study that has its effect without it.
    inputs = {c: np.where(is_known, np.nan_to_num(own), own) for c, own in summary.inputs.items()}
    return Effects(y, v, measure.scale, inputs, summary.remarks, summary.values)


def _corrected(summary: Summary, cells: str) -> dict[str, Column]:
    """The values with 0.5 added to each cell of a study that has a zero."""
    events, totals = summary.of_kind("events"), summary.of_kind("n")
    nonevents = [n - own for n, own in zip(totals.values(), events.values(), strict=False)]
    has_zero = (np.array([*events.values(), *nonevents]) == 0).any(axis=0)
    text = f"Because of a zero cell, 0.5 was added to {cells} for {{}}."
    summary.remarks = {Note(Topic.CORRECTION, text): has_zero} | summary.remarks
    added = dict.fromkeys(events, 0.5) | dict.fromkeys(totals, 1.0)
    return {role: own + added.get(role, 0) * has_zero for role, own in summary.values.items()}

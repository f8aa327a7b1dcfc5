"""From a table to the trials of a network."""

from collections import defaultdict
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from jaxmeta.data import LeftOut, Studies
from jaxmeta.data.assembly import assemble
from jaxmeta.data.categories import texts
from jaxmeta.data.design.formula import Moderators, parse_moderators
from jaxmeta.data.effects.assignment import Columns, assign_roles, parse_columns
from jaxmeta.data.effects.measures import MEASURES
from jaxmeta.data.effects.reported import reported_effects
from jaxmeta.data.effects.reported_columns import reported_columns
from jaxmeta.data.load import check_options
from jaxmeta.data.messages import option, quoted
from jaxmeta.data.reading import Source, read_table
from jaxmeta.data.rows.selection import Where, parse_where, select_rows
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError
from jaxmeta.network import shapes, trials
from jaxmeta.network.arms import arm_effects, arm_measure, measure_code
from jaxmeta.network.trials import Trial


def read_trials(
    source: Source,
    *,
    measure: str | None,
    study: str | None,
    treatment: str | None,
    columns: Columns,
    moderators: Moderators,
    where: Where,
    reported: dict[str, str],
    ci_level: float,
    ratio: bool,
    logged: bool,
    **layout: Any,
) -> tuple[list[Trial], Studies]:
    """The trials, and the complete arms as rows, with their moderators and the reader's notes."""
    summaries = parse_columns(columns)
    check_options(reported, ratio, logged, measure, bool(summaries))
    code = None if measure is None else measure_code(measure)
    of_two = MEASURES[code].kind.roles if code else None
    names = [*shapes.STUDY_NAMES, *shapes.TREATMENT_NAMES, *filter(None, [study, treatment])]

    def check_columns(table: Table) -> None:
        shapes.stacked(replace(table, labels=[""] * len(table)), treatment, of_two)

    table = read_table(source, chain(names, (f"{n}1" for n in names)), check_columns, **layout)
    shapes.name_studies(table, study)
    select_rows(table, parse_where(where), {})
    stacked = shapes.stacked(table, treatment, of_two)
    table, column, studies = stacked.table, stacked.treatment, list(stacked.table.labels)
    treatments = texts(table, column)
    table.forbid(np.array([t is None for t in treatments]), column, "names no treatment.")
    with np.errstate(all="ignore"):  # missing values pass through as NaN; the rest is checked
        if code:
            roles = assign_roles(table, arm_measure(code).kind.roles, summaries)
            effects = arm_effects(table, code, roles)
        else:
            roles = reported_columns(table, reported, ratio)
            effects = reported_effects(table, roles, ci_level, ratio, logged)
    sources = {table.joined.get(name, name) for name in roles.values()}
    are_contrasts = not code and stacked.lines is not None and sources.isdisjoint(stacked.per_arm)
    if stacked.lines is not None and are_contrasts:
        is_third = np.bincount(stacked.lines)[stacked.lines] > 2
        table.forbid(is_third, roles["effect"], "is one effect for more than two treatments.")
    elif stacked.lines is not None and (shared := sources - set(stacked.per_arm)):
        name = min(shared)
        raise InputError(
            f"Each arm needs its own {quoted(name)}, in columns such as {quoted(name + '1')}."
        )
    formula = parse_moderators(moderators, table.spellings, option("moderators"))
    for text in formula.notes:
        table.note(text)
    table.labels = [f"{own} in study {name}" for name, own in zip(studies, treatments, strict=True)]
    arms = assemble(table, effects, {"moderators": formula}, [column])
    found, left_out = _trials(studies, treatments, stacked.lines, arms, are_contrasts)
    if code == "SMD":
        assert arms.positions is not None and arms.sizes is not None
        complete = zip(arms.positions, arms.sizes, strict=True)
        sizes = {(studies[i], treatments[i]): n for i, n in complete}
        found = [trials.standardized(t, sum(sizes[t.name, a] for a in t.treatments)) for t in found]
    return found, replace(arms, left_out=(*arms.left_out, *left_out))


def _trials(
    studies: list[str], treatments: Any, lines: Any, arms: Studies, are_contrasts: bool
) -> tuple[list[Trial], list[LeftOut]]:
    """The first three have an entry for every arm, and `arms` has only the complete ones."""
    assert arms.positions is not None
    places = {position: row for row, position in enumerate(arms.positions.tolist())}
    members = defaultdict(list)
    for position, name in enumerate(studies):
        members[name].append(position)
    found, left_out = [], []
    for name, own in members.items():
        trials.check_arms(name, [treatments[i] for i in own], None if lines is None else lines[own])
        own = [i for i in own if i in places]
        rows, names = [places[i] for i in own], [treatments[i] for i in own]
        if len(set(names)) < 2:
            left_out += [LeftOut(name, "only one complete arm")] * bool(names)
            continue
        if lines is not None:
            trials.check_pairs(name, names, lines[own])
        for term in np.compress(np.ptp(arms.X[rows], axis=0) > 0, arms.terms):
            raise InputError(
                f"The moderator {quoted(term)} differs within study {quoted(name)}. In a network "
                "a moderator has one value for each study."
            )
        build = trials.from_contrasts if are_contrasts else trials.from_arms
        found.append(build(name, rows[0], names, arms.y[rows], arms.v[rows]))
    if not found:
        raise InputError("No study is left: none has two complete arms.")
    return found, left_out

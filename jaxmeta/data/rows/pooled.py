"""Rows that sum up others, which would count each patient twice."""

import re

import numpy as np

from jaxmeta.data.categories import texts
from jaxmeta.data.effects.result import Effects
from jaxmeta.data.effects.roles import kind_and_group, of_kind
from jaxmeta.data.messages import counted, listed
from jaxmeta.data.notes import Topic
from jaxmeta.data.numerals import is_number
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

_MODEL = r"(?:random|fixed|common|equal)[- ]effects?(?:\ model)?|[rfe]e\ model"
_METHOD = rf"{_MODEL}|d\+l|i-v|m-h|iv|mh|dl|reml|95\ ?%\ ?ci"
_RESULT = r"effects?(?:\ size)?|estimate|results?|total|mean|or|rr|hr|rd|s?md|prevalence|analysis"
_POOLED = re.compile(
    rf"""(?:(?:{_METHOD})\ )?
    (?: (?:grand\ )?totals?(?:\ events)? | sum | all(?:\ studies|\ trials)? | {_MODEL}
      | (?:overall|pooled|summary|combined)(?:\ (?:pooled\ )?(?:{_RESULT}))?
      | (?:weighted\ )?(?:mean|average)(?:\ effect(?:\ size)?)? | median | meta-?analysis
      | subgroup(?=,) | prediction\ interval
      | gesamt | summe | totale | totaal | итого | 合计 | 合計
    )(?:,?\ (?:{_METHOD}))?(?:\ ?[(\[].*[)\]])?(?::.*)?
    | .*\bsub-?\ ?total\b.* | (?:{_MODEL})\ for\ .*
    | (?:total|overall)\ [-–—]\ .* | heterogeneity(?:\W*|\b.*[:=].*) | test\ (?:for|of)\ .*[:=].*
    """,
    re.IGNORECASE | re.VERBOSE,
)
_YEAR = re.compile(r"(?<![\d.=])(?<!= )(?:19|20)\d\d(?![\d.])")
# Names that get a note if their row stays: a total with a year, or SD, which is also a state.
_SUSPECT = re.compile(r"(?:total|overall|pooled|sd)\b", re.IGNORECASE)
# A row that is a sum is left out, or gets a note, if chance gives one less often than this.
_CHANCE_TO_DROP, _CHANCE_TO_NOTE = 1e-3, 0.05
_TRIAL_NAME = "TOTAL"  # also the name of real trials, so counts decide if there are any


def drop_named_totals(table: Table, has_counts: bool) -> None:
    """Those labelled "Total (95% CI)", "Subtotal", "Overall", "RE Model" and the like."""
    names = _names(table)
    pooled = np.array([_is_pooled(name) for name in names], dtype=bool)
    if has_counts:
        pooled[:-1] &= np.array([name != _TRIAL_NAME for name in names[:-1]], dtype=bool)
    if pooled.all():
        raise InputError(f"Every row is a total, by its name: {listed(names)}. None is a study.")
    _drop(table, pooled, names, "by name")


def _is_pooled(name: str) -> bool:
    return bool(_POOLED.fullmatch(name[:300].strip("*_ "))) and (
        not _YEAR.search(name) or name.casefold().startswith(("subtotal", "heterog", "test "))
    )


def _names(table: Table) -> list[str]:
    """The labels or, where they say nothing, the leading column of words if that names the rows."""
    labels = list(table.labels)
    if all(label and not label.isdigit() for label in labels):
        return labels
    columns = (texts(table, c) for c in table.names[:2] if table.cells[c].dtype.kind == "O")
    first = next((own for own in columns if any(t and not is_number(t) for t in own[:100])), None)
    if first is None:
        return labels
    others = [text for text in first if text and not _is_pooled(text)]
    names_rows = len(set(others)) == len(others) > (len(first) - first.count(None)) / 2
    return [
        text if text and (not label or (label.isdigit() and names_rows)) else label
        for label, text in zip(labels, first, strict=True)
    ]


def drop_sums(table: Table, effects: Effects) -> bool:
    """Those whose counts are the sums of the rows just above or below. True if there were any."""
    labels = list(table.labels)
    if effects.summaries is None:
        chance = _chance_of_pooled_effect(effects)
    else:
        chance = _chance_of_sums(effects.summaries)
    pooled = np.zeros(len(table), dtype=bool)
    others_are_named = 3 * labels.count("") <= len(table)
    for row in np.flatnonzero(chance < 1).tolist():
        label = labels[row]
        is_unlike_the_rest = label == _TRIAL_NAME or (not label and others_are_named)
        is_beyond_chance = chance[row] < _CHANCE_TO_DROP and not _YEAR.search(label)
        pooled[row] = is_unlike_the_rest or is_beyond_chance
    if pooled.any():
        _drop(table, pooled, labels, "by the numbers")
        return True
    doubtful = (chance < _CHANCE_TO_NOTE) | np.array([bool(_SUSPECT.match(s)) for s in labels])
    if doubtful.any():
        names = listed(labels[row] or table.row(row) for row in np.flatnonzero(doubtful).tolist())
        text = f"{names} may sum up other rows, but was analysed as a study. If it does, delete it."
        table.note(text, Topic.ROWS)
    return False


def _drop(table: Table, pooled: np.ndarray, names: list[str], how: str) -> None:
    if pooled.any():
        rows = np.flatnonzero(pooled).tolist()
        shown = [names[row] or table.row(row) for row in rows]
        table.note(
            f"Left out as summing up other rows, {how}: {counted(len(rows), 'row')}, "
            f"{listed(shown)}. If one is a study, add its year to its name.",
            Topic.ROWS,
        )
        table.keep(~pooled)


def _chance_of_sums(summaries: dict[str, np.ndarray]) -> np.ndarray:
    """For a row that is a sum, roughly how often chance gives a table one as good; else inf."""
    sizes, events = of_kind(summaries, "n", "time", "variance"), of_kind(summaries, "events", "oe")
    counts = np.column_stack([summaries[role] for role in sizes + events])
    counts[np.isnan(counts).any(axis=1)] = 0
    k, size = len(counts), counts[:, 0]
    sums = np.vstack([np.zeros(counts.shape[1]), counts.cumsum(axis=0)])
    rows, chance = np.arange(k), np.full(k, np.inf)
    above = np.searchsorted(sums[:, 0], sums[:-1, 0] - size - 1e-6), rows
    below = rows + 1, np.minimum(np.searchsorted(sums[:, 0], sums[1:, 0] + size - 1e-6), k)
    for starts, ends in (above, below):
        matches = (np.abs(sums[ends] - sums[starts] - counts) < 1e-6).all(axis=1)
        for row in np.flatnonzero(matches & (ends - starts > 1) & (size > 0)).tolist():
            run = slice(starts[row], ends[row])
            parts = int(np.count_nonzero(size[run]))
            if parts < 2:
                continue
            # Round and equal sizes add up easily; each further count, and each row, makes it rarer.
            step = 10 if size[row] % 10 == 0 else 5 if size[row] % 5 == 0 else 1
            odds = k * min(1, 2 * step * parts / size[row]) * 0.3 ** min(parts - 2, 4)
            others = [*(set(counts[row, : len(sizes)]) - {size[row]}), *counts[row, len(sizes) :]]
            odds /= np.prod(1 + 2 * np.sqrt(np.abs(others)))
            chance[row] = min(chance[row], _given_means(odds, summaries, row, run))
    return chance


def _given_means(odds: float, summaries: dict[str, np.ndarray], row: int, run: slice) -> float:
    """Sizes alone prove little. A pooled row also has the mean of the others' means."""
    for role in of_kind(summaries, "mean", "r"):
        size = "n" if "n" in summaries else f"n{kind_and_group(role)[1]}"  # pairs share one
        values, sizes = summaries[role][run], summaries[size][run]
        known = ~np.isnan(values) & (sizes > 0)
        if np.isnan(summaries[role][row]) or not known.any():
            return np.inf  # the row is left out as incomplete
        gap = abs(summaries[role][row] - np.average(values[known], weights=sizes[known]))
        odds = odds / 5 if gap <= 0.1 * np.ptp(values[known]) else max(odds * 10, _CHANCE_TO_DROP)
    return odds


def _chance_of_pooled_effect(effects: Effects) -> np.ndarray:
    """As `_chance_of_sums`, for a last row with the others' weighted mean and their weight."""
    chance = np.full(len(effects.y), np.inf)
    rows = np.flatnonzero(np.isfinite(effects.y) & (effects.v > 0))
    if len(rows) > 3:
        y, w = effects.y[rows], 1 / effects.v[rows]
        gap = abs(y[-1] - w[:-1] @ y[:-1] / w[:-1].sum())
        if abs(w[-1] / w[:-1].sum() - 1) < 0.2 and gap * np.sqrt(w[-1]) < 0.2:
            chance[rows[-1]] = _CHANCE_TO_DROP  # rounding leaves too much room to be sure
    return chance

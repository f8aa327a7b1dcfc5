"""Noticing raw differences in one column with standardized ones."""

import re
from itertools import compress

import numpy as np
import pandas as pd

from jaxmeta.data.effects.result import Effects
from jaxmeta.data.effects.sizes import group_sizes
from jaxmeta.data.effects.wording import words
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text

_RAW = r"[uw]?md|(raw|weighted|(un|non)standardi[sz]ed)?meandiff(erence)?s?"
_STANDARDIZED = r"smdh?|hedge?s?s?g|cohens?d|glasss?(delta|δ)|(std|standardi[sz]ed)meandiff\w*"
# In any other column, these could be a diet, a kind of interview or a dose's unit.
_RAW_IF_A_MEASURE = r"raw|(un|non)standardi[sz]ed"
_STANDARDIZED_IF_A_MEASURE = r"[dg]|standardi[sz]ed"
_OF_MEASURES = {"measure", "metric", "effect", "es", "sm", "statistic"}


@np.errstate(all="ignore")
def note_mixed_differences(table: Table, effects: Effects, kept: np.ndarray) -> None:
    """Only a note: the values may have been converted since, or come from an unusual design."""
    if effects.summaries is not None or effects.scale.back is not None:
        return  # computed by one formula, or ratios
    column = next(iter(effects.inputs))
    column = table.joined.get(column, column)
    if evidence := _by_names(table, effects, kept) or _by_variances(table, column, effects, kept):
        table.note(
            f"Column {quoted(column)} may mix raw and standardized differences, which cannot be "
            f"pooled: {evidence}. Convert them to one measure, or choose rows with "
            f"{option('where')}."
        )


def _by_names(table: Table, effects: Effects, kept: np.ndarray) -> str:
    """A column that calls some rows MD and others SMD."""
    for column, cells in table.cells.select_dtypes(exclude="number")[kept].items():
        raw, standardized = _RAW, _STANDARDIZED
        if _OF_MEASURES.intersection(words(column)):
            raw += f"|{_RAW_IF_A_MEASURE}"
            standardized += f"|{_STANDARDIZED_IF_A_MEASURE}"
        if not _says(f"{raw}|{standardized}", cells.head(100)).any():
            continue
        are_raw, are_standardized = _says(raw, cells), _says(standardized, cells)
        # The column may tell what each paper reported, before its effect was converted.
        are_raw &= ~_is_as_expected(_excess(table, effects)[kept])
        if are_raw.any() and are_standardized.any():
            first, other = cells[are_raw].iloc[0], cells[are_standardized].iloc[0]
            studies = listed(compress(compress(table.labels, kept), are_raw))
            return f"{quoted(column)} has {quoted(first)} for {studies}, beside {quoted(other)}"
    return ""


def _by_variances(table: Table, column: str, effects: Effects, kept: np.ndarray) -> str:
    """A standardized difference's variance follows from the sizes. A raw one's is SD² times it."""
    excess = _excess(table, effects)
    is_named = _says(f"g|{_STANDARDIZED}", pd.Series(table.titles(column))).any()
    # Clusters, repeated measures and unequal groups change the variance too, but by less.
    are_raw = (excess > 16) | (excess < 1 / 50)
    are_raw |= effects.v > 2 + effects.y**2 / 4  # as if there were fewer than two subjects
    are_standardized = ~are_raw if is_named else _is_as_expected(excess)
    if not (are_raw & kept).any() or (are_standardized & kept).sum() < max(3, kept.sum() / 2):
        return ""
    return (
        "the variance does not fit a standardized difference for "
        f"{listed(compress(table.labels, are_raw & kept))}, though it does for other studies"
    )


def _says(pattern: str, cells: pd.Series) -> np.ndarray:
    """Which cells match, by their letters outside brackets."""
    texts = list(map(as_text, cells.tolist()))
    letters = {text: re.sub(r"\(.*\)|[\W_]", "", text.casefold()) for text in set(texts)}
    matching = {text for text, own in letters.items() if re.fullmatch(pattern, own)}
    return np.array([text in matching for text in texts])


def _excess(table: Table, effects: Effects) -> np.ndarray:
    """Each variance over that of Cohen's d, with equal groups if only their total is known."""
    sizes = group_sizes(table)
    n1, n2 = sizes if len(sizes) == 2 else (sizes[0] / 2, sizes[0] / 2)
    return effects.v / (1 / n1 + 1 / n2 + effects.y**2 / (2 * (n1 + n2)))


def _is_as_expected(excess: np.ndarray) -> np.ndarray:
    return np.abs(excess - 1) < 0.1

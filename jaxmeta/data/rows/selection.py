"""Choosing rows by their values."""

import difflib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from pandas.api.types import is_list_like

from jaxmeta.data.messages import counted, listed, option, quoted
from jaxmeta.data.notes import Topic
from jaxmeta.data.numerals import rough_number
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text, is_missing
from jaxmeta.errors import InputError

Where: TypeAlias = Mapping[str, Any] | Sequence[str] | str | None

_MIDNIGHT = " 00:00:00"  # which a workbook adds to a date


def parse_where(where: Where) -> dict[str, list[Any]]:
    """The values allowed in each column, also from the command line's "column=value"."""
    if isinstance(where, Mapping):
        return {name: list(v) if is_list_like(v) else [v] for name, v in where.items()}
    if where is None:
        return {}
    allowed: dict[str, list[Any]] = defaultdict(list)
    for entry in where if is_list_like(where) else [where]:
        if not isinstance(entry, str) or "=" not in entry:
            raise InputError(
                f"{option('where')} takes a column and its value, as in {{'Outcome': 'Pain'}} or "
                f'--where "Outcome=Pain", not {quoted(entry)}.'
            )
        name, _, value = entry.partition("=")
        allowed[name].append(value)
    return dict(allowed)


def select_rows(
    table: Table, where: dict[str, list[Any]], stand_ins: Mapping[str, Sequence[str]]
) -> None:
    """Keep the rows that have an allowed value in each column, or else in one of its stand-ins."""
    allowed: dict[str, list[Any]] = defaultdict(list)
    for name, values in where.items():
        allowed[table.find(name)] += values
    for column, values in allowed.items():
        if not values:
            raise InputError(f"{option('where')} gives no value for {quoted(column)}.")
        chosen = np.zeros(len(table), dtype=bool)
        for value in values:
            matches = (_matching(table, c, value) for c in (column, *stand_ins.get(column, ())))
            rows = next((rows for rows in matches if rows.any()), None)
            if rows is None:
                raise _no_match(table, column, value, is_first=column == next(iter(allowed)))
            chosen |= rows
        _note_the_rest(table, column, values, chosen)
        table.keep(chosen)


def _texts(table: Table, column: str) -> list[str]:
    return [text.removesuffix(_MIDNIGHT) for text in table.written(column)]


def _matching(table: Table, column: str, value: Any) -> np.ndarray:
    """The spelling given if it is there, or else any that differs by case or as 0.5 from 0.50."""
    cells, wanted = _texts(table, column), as_text(value).removesuffix(_MIDNIGHT)
    distinct, number, folded = set(cells), rough_number(wanted), wanted.casefold()
    if not wanted:
        spellings = set(filter(is_missing, distinct))
    elif wanted in distinct and not number.is_integer():
        spellings = {wanted}
    else:
        spellings = {t for t in distinct if t.casefold() == folded or rough_number(t) == number}
    return np.array([cell in spellings for cell in cells], dtype=bool)


def _no_match(table: Table, column: str, value: Any, is_first: bool) -> InputError:
    present = list(dict.fromkeys(filter(None, _texts(table, column))))
    nearest = difflib.get_close_matches(as_text(value), present[:10_000], 1)
    return InputError(
        f"No row{'' if is_first else ' that meets the other conditions'} has {quoted(value)} in "
        f"{quoted(column)}, as {option('where')} asks. "
        + (f"Did you mean {quoted(nearest[0])}? " if nearest else "")
        + (f"Its values are {listed(present, 20)}." if present else "It is empty.")
    )


def _note_the_rest(table: Table, column: str, values: list[Any], chosen: np.ndarray) -> None:
    rest = [text for text, kept in zip(_texts(table, column), chosen, strict=True) if not kept]
    if not rest:
        return
    text = (
        f"The {counted(int(chosen.sum()), 'row')} with {listed(values)} in {quoted(column)} "
        f"{'was' if chosen.sum() == 1 else 'were'} chosen, and {counted(len(rest), 'other')} "
        "set aside."
    )
    if empty := rest.count(""):
        text += f" Of those, {empty:,} had an empty or merged cell there: fill in any that belongs."
    folded = {as_text(value).casefold() for value in values}
    if similar := sorted({other for other in rest if other.casefold() in folded}):
        text += f" They include {listed(similar)}, which differs only by case."
    table.note(text, Topic.ROWS)

"""The left of the bar in `random=`: levels with a structure, or random slopes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.dependence.columns import numbers_in, required_numbers
from jaxmeta.analysis.dependence.formula import Grouping
from jaxmeta.analysis.dependence.random_term import INTERCEPT, RandomTerm
from jaxmeta.analysis.dependence.structures import SLOPES, STRUCTURES
from jaxmeta.data import Studies
from jaxmeta.data.messages import counted, listed, option, quoted
from jaxmeta.errors import InputError

# Past this many standard deviations from 0, a column's slope is too like the intercept.
FARTHEST_MEAN = 10
# The structures in which the order of the levels matters.
LAGGED = ("AR", "HAR")


def structures_for(given: Any, groupings: list[Grouping]) -> list[str | None]:
    """One for each term that has inner levels, or None for its default."""
    wanted = [term for term in groupings if term.inner]
    listing = list(given) if isinstance(given, list | tuple) else [given] * len(wanted)
    if len(listing) != len(wanted):
        raise InputError(f"{option('structure')} lists {len(listing)} for {len(wanted)} terms.")
    for name, term in zip(listing, wanted, strict=True):
        allowed = [*(["DIAG"] if term.uncorrelated else STRUCTURES), SLOPES]
        if name is not None and str(name).upper() not in allowed:
            raise InputError(
                f"{option('structure')} cannot be {name!r} here. Choose from {listed(allowed)}."
            )
    return [name and str(name).upper() for name in listing]


def with_inner(
    term: RandomTerm, grouping: Grouping, structure: str | None, studies: Studies, notes: list[str]
) -> RandomTerm:
    """It may add a note."""
    name, *others = grouping.inner
    may_be_slopes = structure is None and grouping.numbers_are_slopes
    if may_be_slopes and studies.table is not None:
        may_be_slopes = studies.column(name).dtype != "category"
    if may_be_slopes and numbers_in(studies, name) is not None:
        structure = SLOPES
        notes.append(
            f"{quoted(name)} holds numbers, so it has a random slope, as in lme4. For a random "
            f"effect at each of its values, write factor({name})."
        )
    usual = "DIAG" if grouping.uncorrelated else "UN"
    if structure == SLOPES:
        return replace(term, slopes=_slopes(grouping, studies), structure=usual)
    if others:
        raise InputError(
            f"A term can have one factor before its bar, not {listed(grouping.inner)}. For random "
            f"slopes in several numeric columns, use {SLOPES!r} for {option('structure')}."
        )
    structure, inner = structure or usual, studies.groups[name]
    if structure == "CAR":
        inner = pd.Categorical(required_numbers(studies, name, "The structure CAR"))
    elif structure in LAGGED:
        inner = inner.reorder_categories(_in_time(inner.categories))
    count, most = len(inner.categories), STRUCTURES[structure].most_levels
    if not 2 <= count <= most:
        raise InputError(
            f"{quoted(name)} has {counted(count, 'level')}, and structure {structure} takes 2 to "
            f"{most}. It should name each effect's outcome, arm or time. For a random slope use "
            f"the structure {SLOPES}; for effects that are only numbered within "
            f"{quoted(term.name)}, use {option('cluster')}."
        )
    if structure in LAGGED and not _is_even(inner.categories):
        notes.append(
            f"The lags in {quoted(name)} count its levels in the order {listed(inner.categories)}, "
            "as if they were evenly spaced. For numeric times, the structure CAR uses their gaps."
        )
    return replace(term, inner=inner, inner_name=name, structure=structure)


def _in_time(levels: pd.Index) -> pd.Index:
    """Levels that differ only in one number go by its size, where text has "Week 10" first."""
    parts = levels.str.extract(r"^(\D*?)(-?\d+(?:\.\d+)?)(\D*)$")
    is_one_series = parts[1].notna().all() and len(parts[[0, 2]].drop_duplicates()) == 1
    if not (is_one_series and levels.is_monotonic_increasing):  # or their order was declared
        return levels
    has_hyphens = parts[1].str.startswith("-").all()  # as in "week-2", and not minus signs
    times = parts[1].astype(float)
    return levels[np.argsort(times.abs() if has_hyphens and parts[0][0] else times, kind="stable")]


def _is_even(levels: pd.Index) -> bool:
    gaps = np.diff(pd.to_numeric(levels, errors="coerce").to_numpy(float))
    return len(gaps) == 1 or np.allclose(gaps, gaps[0], atol=0)


def _slopes(grouping: Grouping, studies: Studies) -> pd.DataFrame:
    columns = {name: required_numbers(studies, name, "A random slope") for name in grouping.inner}
    for name, values in columns.items():
        if not np.ptp(values):
            raise InputError(f"{quoted(name)} is the same in every row, so it has no slope.")
        if grouping.intercept and abs(values.mean()) > FARTHEST_MEAN * values.std():
            raise InputError(
                f"{quoted(name)} lies so far from 0 that its random slope can hardly be told from "
                f"the intercept. Centre it: subtract about {values.mean():.4g}."
            )
    return pd.DataFrame(({INTERCEPT: 1.0} if grouping.intercept else {}) | columns)

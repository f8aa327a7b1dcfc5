"""Which roles of a raw summary a column of joined cells holds."""

import re

from jaxmeta.data.effects import joined, wording
from jaxmeta.data.effects.roles import ENDS, kind_and_group
from jaxmeta.data.messages import option, quoted
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

_NO_SPREAD = {"median", *wording.NOT_DEVIATIONS}
_SAYS_ENDS = {"iqr": {"iqr", "quartiles", "q"}, "range": {"range", "min"}}


def roles_held(table: Table, column: str, kinds: set[str]) -> tuple[joined.Shape, list[str]] | None:
    """The cells' shape and its roles, without a group's number; None for plain numbers."""
    if "events" in kinds:
        return _counts(table, column, kinds)
    if "mean" not in kinds:
        return None
    shapes = (joined.spread, joined.spread_and_size, joined.estimate_and_interval)
    shape = joined.shape_of(table, column, shapes)
    if shape is None:
        return None
    said = set(wording.words(joined.described(table, column)))
    if shape is joined.estimate_and_interval or (said & _NO_SPREAD and "sd" not in said):
        raise InputError(
            f"Column {quoted(column)} holds medians, variances, ranges or intervals, but this "
            "measure needs means with standard deviations or standard errors. Convert them first, "
            f"or set {option('from_medians')} and name the column of medians in "
            f"{option('columns')}, as in median1=column."
        )
    is_se = bool(said & {"se", "sem"})
    if is_se and said & {"sd", "deviation"}:
        raise InputError(
            f"Column {quoted(column)} names both standard deviations and standard errors. "
            "Give every study the same one."
        )
    return shape, ["mean", "se" if is_se else "sd", *["n"] * (shape is joined.spread_and_size)]


def split_quantiles(table: Table, columns: dict[str, str]) -> None:
    """Replace a column of cells like 5 (2–7), or 2–7, by one for each number."""
    for role, column in list(columns.items()):
        kind, group = kind_and_group(role)
        shape = joined.estimate_and_interval if kind == "median" else joined.interval
        if kind == "median" and joined.shape_of(table, column, [shape]):
            kinds = ["median", *_ends_named(table, column)]
        elif kind in ENDS and not all(end + group in columns for end in ENDS[kind]):
            if not joined.shape_of(table, column, [shape]):
                raise InputError(
                    f"Column {quoted(column)} must hold both ends, as in 2–7: a width does not "
                    "show where the mean lies. Or give each end its own column."
                )
            kinds = list(ENDS[kind])
        else:
            continue
        parts = joined.split_column(table, columns.pop(role), shape, [k + group for k in kinds])
        columns |= parts | columns


def _ends_named(table: Table, column: str) -> tuple[str, str]:
    text = re.sub(r"(?i)inter.?quartile.?range", "IQR", joined.described(table, column))
    said = [kind for kind, words in _SAYS_ENDS.items() if words & set(wording.words(text))]
    if len(said) != 1:
        raise InputError(
            f"Column {quoted(column)} does not say whether its brackets hold the quartiles or the "
            "range. Put either IQR or range in its name."
        )
    return ENDS[said[0]]


def _counts(table: Table, column: str, kinds: set[str]) -> tuple[joined.Shape, list[str]] | None:
    shapes = [joined.fraction, joined.count_and_percent]
    if re.search(r"[(\[] ?% ?[)\]]", column):  # the heading "n (%)" explains a bare bracket
        shapes.append(joined.spread)
    shape = joined.shape_of(table, column, shapes)
    if shape is not joined.fraction:
        return (shape, ["events"]) if shape else None
    if "time" in kinds:
        return shape, ["events", "time"]
    before, slash, after = column.partition("/")
    return shape, ["events", "nonevents" if slash and wording.is_negated(after, before) else "n"]

"""Effects that come with a variance, a standard error or a confidence interval."""

import re
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from jaxmeta.data.effects.joined import described, plain
from jaxmeta.data.effects.ratios import check_scale
from jaxmeta.data.effects.result import Effects
from jaxmeta.data.messages import option, quoted
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.numeric import numbers
from jaxmeta.data.scales import LOG_RATIO, Scale
from jaxmeta.data.table import Column, Table
from jaxmeta.errors import InputError

_Interval: TypeAlias = np.ndarray  # three columns stacked: lower limit, estimate and upper limit

# Asymmetry is the difference between an interval's two arms over its width.
_NOTICEABLE_ASYMMETRY = 0.05
_GROSS_ASYMMETRY = 0.25
_LEVEL = r"(?<!\d)(?<!\d\.)([5-9]\d(?:\.\d)?)"
_STATED_LEVEL = re.compile(rf"{_LEVEL} ?% ?(?:C\.?r?I|conf)", re.IGNORECASE)
# "CI 90%", "lower_90" or "90% LCL", but not "CI 90-day" or "Pain 50% lower".
_LEVEL_IN_A_NAME = re.compile(
    rf"(?<![a-z])(?:C\.?r?I|interval|lower|LCL)[ _.(]*{_LEVEL} ?(?:[%)]|$)"
    rf"|^{_LEVEL} ?% ?(?:low|LCL)",
    re.IGNORECASE,
)


def reported_effects(
    table: Table,
    columns: dict[str, str],
    ci_level: float,
    ratio: bool,
    logged: bool,
    variances: Column | None = None,
) -> Effects:
    """`columns` has the effect's, and that of the variance, se, or lower and upper.

    With none of those, `variances` has one for each row that was read.
    """
    values = {role: numbers(table, column) for role, column in columns.items()}
    inputs = {columns[role]: values[role] for role in columns}
    if ratio:
        for role in [role for role in ("effect", "lower", "upper") if role in columns]:
            table.forbid(
                values[role] <= 0,
                columns[role],
                f"is not positive, as a ratio must be. For logs, leave out {option('ratio')}.",
            )
    y = np.log(values["effect"]) if ratio else values["effect"]

    remarks, is_additive = {}, False
    if "lower" in columns:
        interval = np.stack([values["lower"], values["effect"], values["upper"]])
        _check_dashes(table, columns, interval)
        _check_interval(table, columns, interval)
        lopsided, is_additive = _check_symmetry(table, columns, interval, ratio)
        doubt = (
            "The interval is far from symmetric about the estimate for {}, so the variance taken "
            "from its width is doubtful. Check for a typing error."
        )
        remarks[Note(Topic.READING, doubt)] = lopsided
        lower, _, upper = np.log(interval) if ratio else interval
        v = ((upper - lower) / (2 * _normal_quantile(table, columns["lower"], ci_level))) ** 2
    elif "se" in columns:
        table.forbid(
            values["se"] <= 0, columns["se"], "is not positive, as a standard error must be."
        )
        v = values["se"] ** 2
    elif "variance" in columns:
        v = values["variance"]
    else:
        assert variances is not None
        v = _from_matrix(table, variances)
    if not logged:
        check_scale(table, columns["effect"], values["effect"], ratio, is_additive)
    if ratio and "lower" not in columns:
        column = columns.get("se") or columns.get("variance")
        precision = f"Column {quoted(column)}" if column else "The covariance"
        table.note(f"{precision} was taken to be on the scale of the log ratio.")
    return Effects(y, v, LOG_RATIO if ratio or logged else Scale(), inputs, remarks)


def _from_matrix(table: Table, variances: Column) -> Column:
    if len(variances) != table.rows_read:
        raise InputError(
            f"covariance has {len(variances):,} rows, but the data have {table.rows_read:,}. "
            "Give it a row and a column for each, in their order, even for those left out."
        )
    table.note(
        "The variances are the diagonal of the sampling covariance. With no column of them, "
        "nothing confirms that its rows are in the order of the data."
    )
    return variances[table.positions]


def _normal_quantile(table: Table, column: str, level: float) -> float:
    fraction = level / 100 if 50 <= level < 100 else level
    if not 0 < fraction < 1:
        raise InputError(f"{option('ci_level')} must be between 0 and 1, like 0.95, not {level}.")
    source = table.joined.get(column, column)
    levels = _STATED_LEVEL.findall(described(table, source)) or [
        match[1] or match[2]
        for match in map(_LEVEL_IN_A_NAME.search, table.titles(source))
        if match
    ]
    for stated in levels:
        if abs(float(stated) - 100 * fraction) > 1e-6:
            raise InputError(
                f"Column {quoted(source)} has {stated}% intervals, but {option('ci_level')} is "
                f"{fraction:g}. Set it, and give every study's interval at that level."
            )
    return NormalDist().inv_cdf((1 + fraction) / 2)


def _check_dashes(table: Table, columns: dict[str, str], interval: _Interval) -> None:
    """Stop at "-0.3 (-0.5-0.1)", where the estimate speaks for the other sign of the limit."""
    source = table.joined.get(columns["upper"])
    if source is None:
        return
    lower, effect, upper = interval
    rounding = 1.5 * _last_digit(interval)
    as_read, otherwise = (np.abs(lower + limit - 2 * effect) for limit in (upper, -upper))
    one_dash = [bool(re.search(r"\d ?- ?[\d.]", plain(cell))) for cell in table.cells[source]]
    table.forbid(
        np.array(one_dash) & (-upper > lower) & (as_read > np.maximum(otherwise, rounding)),
        source,
        "has a dash that may be a minus sign. Write the interval with 'to', as in -0.5 to -0.1.",
    )


def _check_interval(table: Table, columns: dict[str, str], interval: _Interval) -> None:
    lower, effect, upper = interval
    table.forbid(lower > upper, columns["lower"], "is above the upper limit. Are they swapped?")
    table.forbid(
        lower == upper, columns["lower"], "equals the upper limit. Give the limits more digits."
    )
    table.forbid(
        (effect < lower) | (effect > upper),
        columns["effect"],
        "is outside its interval. Check the three numbers, and that they are on one scale.",
    )


def _check_symmetry(
    table: Table, columns: dict[str, str], interval: _Interval, ratio: bool
) -> tuple[np.ndarray, bool]:
    """Stop if the intervals are those of ratios that were not declared as such.

    Returns a mask of the other lopsided ones, and whether they are plainly not those of ratios.
    """
    rounding = np.full_like(interval, _last_digit(interval) / 2)
    raw, raw_excess = _asymmetry(interval, rounding)
    logged, logged_excess = _asymmetry(np.log(interval), rounding / interval)
    if ratio:
        return logged_excess > _GROSS_ASYMMETRY, False
    are_positive = not (interval <= 0).any()
    if are_positive and np.nansum(raw) > 2 * np.nansum(logged):
        table.forbid(
            (raw_excess > _NOTICEABLE_ASYMMETRY) & (logged < raw / 2),
            columns["effect"],
            "is not in the middle of its interval, and the intervals are symmetric on the log "
            f"scale. For ratios set {option('ratio')}; otherwise give {option('se')}.",
        )
    return raw_excess > _GROSS_ASYMMETRY, not are_positive or np.nansum(logged) > 2 * np.nansum(raw)


def _asymmetry(interval: _Interval, rounding: np.ndarray) -> tuple[Column, Column]:
    """Each interval's asymmetry, and the part that its numbers' `rounding` cannot explain."""
    lower, estimate, upper = interval
    gap = np.abs(lower + upper - 2 * estimate)
    return gap / (upper - lower), (gap - np.array([1, 2, 1]) @ rounding) / (upper - lower)


def _last_digit(values: np.ndarray) -> float:
    """The unit to which the values were rounded, such as 0.01; 0 if they were not."""
    present = values[~np.isnan(values)]
    return next((10.0**-d for d in range(7) if (present.round(d) == present).all()), 0.0)

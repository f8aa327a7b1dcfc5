"""Putting dates, times and durations that are written as text in their order."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any

from jaxmeta.data.messages import quoted
from jaxmeta.errors import InputError

_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_MONTHS += ["october", "november", "december"]
_DAY = 86_400
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600}
_SECONDS |= {"hour": 3600, "d": _DAY, "day": _DAY, "w": 7 * _DAY, "wk": 7 * _DAY, "week": 7 * _DAY}
_SECONDS |= dict.fromkeys(("mo", "mth", "month"), 2_629_800)
_SECONDS |= dict.fromkeys(("y", "yr", "year"), 31_557_600)

_CLOCK = r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
_AMOUNT = r"(\d+(?:[.,]\d+)?) ?([a-z]+)\.?,? ?"
_DURATION = re.compile(rf"((?:\d+(?:[.,]\d+)? ?[a-z]+\.?,? ?)*)(?:{_CLOCK})?")
_DATE = re.compile(
    r"(\d+|[^\W\d]+)(?:[-/., ]+(\d+|[^\W\d]+))?(?:[-/., ]+(\d+))?\.?"
    rf"(?:[t ]{_CLOCK} ?(?:z|utc|[-+]\d\d:?\d\d)?)?"
)
_ORDERS = ("dmy", "mdy")  # the year comes first only when it is written in full


def is_temporal(text: str) -> bool:
    """Whether the text is a date, a time of day or a duration."""
    return _seconds(text) is not None or any(_moment(text, order) for order in _ORDERS)


def in_order_of_time(column: str, distinct: Sequence[str]) -> list[str] | None:
    """The texts from the earliest or shortest on, or None if they are about something else."""
    sample = distinct[:50]
    if 2 * sum(is_temporal(t) or _has_foreign_month(t) for t in sample) < max(len(sample), 1):
        return None
    readings: list[list[Any]] = [[_seconds(text) for text in distinct]]
    readings += [[_moment(text, order) for text in distinct] for order in _ORDERS]
    orders = {
        tuple(text for _, text in sorted(zip(keys, distinct, strict=True)))
        for keys in readings
        if None not in keys
    }
    if len(orders) == 1:
        return list(orders.pop())
    if orders:
        first, second, *_ = sorted(orders)
        one, other = next(pair for pair in zip(first, second, strict=True) if pair[0] != pair[1])
        problem = f"whether {quoted(one)} comes before {quoted(other)} depends on which is the day"
    else:
        best = min(readings, key=lambda keys: keys.count(None))
        problem = f"{quoted(distinct[best.index(None)])} cannot be read as the others are"
    raise InputError(
        f"Column {quoted(column)} cannot be put in order: {problem}. Write dates as 2004-03-31."
    )


def _has_foreign_month(text: str) -> bool:
    return bool(re.fullmatch(r"\d\d?\.? (?:de )?[^\W\d]+\.? (?:de )?\d{4}", text))


def _seconds(text: str) -> float | None:
    """Of "6 weeks", "1 h 30 min", "2 days 03:00:00" or "1:30 pm"."""
    match = _DURATION.fullmatch(re.sub(r"^(\d+)h(\d\d)$", r"\1:\2", text.lower()))
    if not match:
        return None
    total = _clock(*match.groups()[1:])
    for amount, unit in re.findall(_AMOUNT, match[1]):
        length = _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))
        if length is None:
            return None
        total += float(amount.replace(",", ".")) * length
    return total


def _clock(hours: str | None, minutes: str | None, seconds: str | None, half: str | None) -> float:
    hour = int(hours or 0) % 12 + 12 * (half == "pm") if half else int(hours or 0)
    return 3600 * hour + 60 * int(minutes or 0) + float(seconds or 0)


def _moment(text: str, order: str) -> tuple[date, float] | None:
    """The date with its parts in `order`. A month's name or a full year can stand anywhere."""
    match = _DATE.fullmatch(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    if not match:
        return None
    parts = [part for part in match.groups()[:3] if part]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    fields = {}
    for part in parts:
        if not part.isdecimal():
            months = [i for i, name in enumerate(_MONTHS, 1) if name.startswith(part)]
            if len(part) < 3 or not months or "m" in fields:
                return None
            fields["m"] = months[0]
        elif len(part) == 4:
            fields["y"] = int(part)
    short = [int(part) for part in parts if part.isdecimal() and len(part) <= 2]
    places = [place for place in order if place not in fields and (place != "d" or len(parts) == 3)]
    # Two small numbers, as in "1-5" or "1.10", are more often a range or a code.
    if len(fields) + len(short) != len(parts) or (len(parts) < 3 and not fields):
        return None
    fields = {"d": 1, "m": 1} | fields | dict(zip(places, short, strict=False))
    if "y" not in fields or (fields["y"] < 10 and len(parts[-1]) == 1):
        return None
    if fields["y"] < 100:  # no study comes from the future
        fields["y"] += 2000 if fields["y"] <= date.today().year % 100 else 1900
    try:
        return date(fields["y"], fields["m"], fields["d"]), _clock(*match.groups()[3:])
    except ValueError:
        return None

"""What `random=` says, in this package's spelling, metafor's or lme4's."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxmeta.data.messages import option
from jaxmeta.errors import InputError

_QUOTED = re.compile(r"`[^`]*`")
_LIST = re.compile(r"\s*list\s*\((.*)\)\s*", re.DOTALL)
_FACTOR = re.compile(r"\s*(?:factor|as\.factor|C)\s*\((.*)\)\s*")
_INTERACTION = re.compile(r"\s*interaction\s*\((.*)\)\s*")
_NO_INTERCEPT = re.compile(r"^\s*(?:0|-\s*1)\s*\+|(?:\+\s*0|-\s*1)\s*$")


class Grouping(NamedTuple):
    """Rows share a random effect if they agree in all of `columns`."""

    columns: tuple[str, ...]
    inner: tuple[str, ...] = ()  # a factor whose levels have their own effects, or slopes' columns
    uncorrelated: bool = False  # lme4's ||
    intercept: bool = True  # beside slopes
    numbers_are_slopes: bool = False  # as they are in lme4's spelling, without factor()


def parse_random(random: str | Sequence[str] | None) -> list[Grouping]:
    """The groupings, with `a/b` expanded to a, and b within a.

    >>> [term.columns for term in parse_random("~ 1 | district/school")]
    [('district',), ('district', 'school')]
    """
    texts = [] if random is None else [random] if isinstance(random, str) else random
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f"{option('random')} takes text such as 'district/school', or a list of such. With "
            "arrays, give the labels in groups= and name them in random=."
        )
    return [grouping for text in texts for grouping in _terms(text, text)]


def _terms(text: str, whole: str, bracketed: bool = False) -> list[Grouping]:
    if listed := _LIST.fullmatch(text):
        return [term for part in _split(listed[1], ",") for term in _terms(part, whole)]
    text = text.strip().removeprefix("~").strip()
    sides = _split(text, "|")
    if len(sides) == 1:
        if len(parts := _split(text, "+")) > 1:
            return [term for part in parts for term in _terms(part, whole)]
        if text.startswith("(") and text.endswith(")"):
            return _terms(text[1:-1], whole, bracketed=True)
        sides = ["1", text]
    if len(sides) > 3 or "".join(sides[1:-1]):
        raise _unreadable(whole)
    left, removed = _NO_INTERCEPT.subn("", sides[0])
    parts = [part for part in _split(left, "+") if part.strip() != "1"]
    inner = tuple(_name(part, whole) for part in parts)
    as_slopes = bool(parts) and bracketed and not any(map(_FACTOR.fullmatch, parts))
    columns, terms = tuple[str, ...](), []
    for level in _split(sides[-1], "/"):
        joined = _INTERACTION.fullmatch(level)
        names = _split(joined[1], ",") if joined else _split(level, ":")
        columns += tuple(_name(name, whole) for name in names)
        terms.append(Grouping(columns, inner, len(sides) == 3, not removed, as_slopes))
    return terms


def _split(text: str, separator: str) -> list[str]:
    """At each separator that is outside brackets and backticks."""
    masked, depth, cuts = _QUOTED.sub(lambda name: "_" * len(name[0]), text), 0, [-1]
    for place, character in enumerate(masked):
        depth += (character == "(") - (character == ")")
        if character == separator and not depth:
            cuts.append(place)
    return [text[start + 1 : end] for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _name(text: str, whole: str) -> str:
    name = (call[1] if (call := _FACTOR.fullmatch(text)) else text).strip()
    if _QUOTED.fullmatch(name):
        return name[1:-1]
    if not name or re.search(r"[+*|~`]", name):
        raise _unreadable(whole)
    return name


def _unreadable(text: str) -> InputError:
    return InputError(
        f"{option('random')} cannot read {text!r}. Write 'study', 'district/school' for nested "
        "groups, 'outcome | trial' for several outcomes, '(dose | study)' for a random slope, or a "
        "list of those for crossed ones. Put a name with / : + or | in `backticks`."
    )

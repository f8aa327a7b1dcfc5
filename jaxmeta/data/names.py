"""Finding columns and sheets by the names that people type."""

import difflib
import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError

# A dash that ends a word is a sign, as in "ER-", and a mark between digits keeps 1.1 from 11.
_SIGN = re.compile(r"(?<=[^\W_])[-−–](?![^\W_])")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_.\-−–]+(?=\d)")


def name_key(name: object) -> str:
    """What "log_rr", "Log RR" and "log.rr" have in common."""
    return _key(as_text(name))


def unnumbered_key(name: object) -> str:
    """What "Events #1" and "Events #2" have in common too."""
    return name_key(re.sub(r" #\d+$", "", as_text(name)))


@lru_cache(maxsize=2**15)
def _key(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_.\-−–]", "", _SIGN.sub("⁻", _BETWEEN_DIGITS.sub("·", text)))


def match_name(name: object, names: Collection[str], kind: str = "column") -> str | None:
    """The closest spelling of `name` among `names`, or None if it is not there."""
    for spelling in (as_text, lambda text: as_text(text).casefold(), name_key):
        wanted = spelling(name)
        matches = [candidate for candidate in names if spelling(candidate) == wanted]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{quoted(name)} could be the {kind}s {listed(matches)}. Spell one of them exactly."
            )
    key = name_key(name)
    repeats = [other for other in names if unnumbered_key(other) == key]
    if len(repeats) > 1:
        raise InputError(
            f"{len(repeats)} {kind}s are named {quoted(name)}. From left to right they go by "
            f"{listed(repeats)}: name one of those."
        )
    return None


def find_name(name: object, names: Collection[str], kind: str = "column") -> str:
    """Like `match_name`, but an unknown name is an error that offers the nearest ones."""
    match = match_name(name, names, kind)
    if match is not None:
        return match
    by_key = {name_key(candidate): candidate for candidate in names}
    nearest = [by_key[key] for key in difflib.get_close_matches(name_key(name), by_key)]
    advice = (
        f"Did you mean {' or '.join(map(quoted, nearest))}?"
        if nearest
        else f"The {kind}s are {listed(names, 15)}."
    )
    raise InputError(f"There is no {kind} {quoted(name)}. {advice}")

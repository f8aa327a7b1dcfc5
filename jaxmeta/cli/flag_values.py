"""The values of flags that take several words."""

from collections.abc import Sequence
from typing import Any

from jaxmeta.errors import InputError


def unwrapped(value: Any) -> Any:
    """A flag's only value, where it can take several."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def named_values(words: Sequence[str] | None, usage: str) -> dict[str, str]:
    """From words like NAME=VALUE. `usage` says what the flag takes, if one of them is wrong."""
    values: dict[str, str] = {}
    for word in words or ():
        name, _, value = word.partition("=")
        if not (name and value):
            raise InputError(f"{usage}, not {word!r}.")
        if name in values:
            raise InputError(f"{usage}. {name!r} is given twice.")
        values[name] = value
    return values

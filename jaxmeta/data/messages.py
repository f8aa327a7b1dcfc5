"""Pieces of messages, kept short however large the table is."""

from collections.abc import Iterable

from jaxmeta.data.text import as_text


def option(keyword: str) -> str:
    """An option as both the library and the command line spell it."""
    return f"{keyword}= (--{keyword.replace('_', '-')})"


def quoted(cell: object) -> str:
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:59] + "…")


def listed(items: Iterable[object], most: int = 8) -> str:
    """Such as "'a', 'b' and 'c'" or "'a', 'b' and 40 more"."""
    everything = list(items)
    shown = [quoted(item) for item in everything[:most]]
    if len(everything) > most:
        shown.append(f"{len(everything) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))

"""Finding columns by the names that people type."""

from collections.abc import Sequence

from jaxmeta.errors import InputError


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column that `name` stands for."""
    for column in columns:
        if column.strip().casefold() == name.strip().casefold():
            return column
    raise InputError(f"There is no column {name!r}. The columns are {', '.join(columns)}.")

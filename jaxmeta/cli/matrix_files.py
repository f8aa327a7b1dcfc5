"""The known matrices of a model for dependent effects, from the files that the flags name."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxmeta.cli.flag_values import named_values
from jaxmeta.data.numerals import is_number
from jaxmeta.data.numeric import numbers
from jaxmeta.data.reading.decoding import decode
from jaxmeta.data.reading.delimited import split_text
from jaxmeta.data.reading.source import read_content
from jaxmeta.data.reading.workbook import XLS, ZIP
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError


def correlation_files(args: Namespace) -> dict[str, str]:
    """By grouping."""
    return named_values(args.correlation, "--correlation takes GROUPING=FILE for each grouping")


def matrix_files(args: Namespace) -> list[str | None]:
    return [args.covariance, *correlation_files(args).values()]


def matrix_keywords(args: Namespace) -> dict[str, Any]:
    """`covariance` and `correlation`, as `fit_table` takes them."""
    correlation = {name: read_matrix(file, True) for name, file in correlation_files(args).items()}
    covariance = None if args.covariance is None else read_matrix(args.covariance, False).to_numpy()
    if args.errors and args.covariance:
        raise InputError("--covariance and --errors both set the sampling covariance. Use one.")
    built = args.errors and _settings(args.errors)
    return {"covariance": built or covariance, "correlation": correlation or None}


def _settings(pairs: list[str]) -> dict[str, Any]:
    usage = "--errors takes KEY=VALUE for each key, as in cluster=study rho=0.5"
    settings: dict[str, Any] = named_values(pairs, usage)
    for key in settings.keys() & {"rho", "phi"}:
        with suppress(ValueError):  # the fit says what is wrong with it
            settings[key] = float(settings[key])
    return settings


def read_matrix(path: str, needs_names: bool) -> pd.DataFrame:
    """A square matrix, with or without names above and beside it, as R, NumPy and pandas write."""
    try:
        content = read_content(path)
        if isinstance(content, bytes) and content.startswith((ZIP, XLS, b"\x93NUMPY")):
            raise InputError("A matrix must be text. Save it as CSV.")
        text = content if isinstance(content, str) else decode(content, None)[0]
        grid, delimiter = split_text(
            "\n".join(line.rstrip(" ") for line in text.splitlines()), None
        )
        return _square([row for row in grid if row], delimiter, needs_names)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _square(rows: list[list[str]], delimiter: str, needs_names: bool) -> pd.DataFrame:
    width = len(rows[-1]) if rows else 0
    if rows and len(rows[0]) == width - 1:  # R leaves out the corner
        rows[0].insert(0, "")
    if not rows or abs(len(rows) - width) > 1 or any(len(row) != width for row in rows):
        raise InputError(f"Its {len(rows):,} rows are not a square matrix. Give every entry.")
    both = len(rows) == width and not is_number(rows[0][0])
    top, left = int(both or len(rows) > width), int(both or len(rows) < width)
    above = rows[0][left:] if top else None
    beside = [row[0] for row in rows[top:]] if left else None
    if needs_names and not (above or beside):
        raise InputError("The matrix needs the levels' names, above it or beside it.")
    places = range(top + 1, len(rows) + 1), [str(j + 1) for j in range(left, width)]
    cells = pd.DataFrame([row[left:] for row in rows[top:]], *places, dtype=object)
    table = Table(cells, from_file=True, delimiter=delimiter)
    matrix = pd.DataFrame([numbers(table, column) for column in cells]).T.to_numpy()
    return pd.DataFrame(matrix, beside or above, above or beside)

"""Limits on the size of files and models, far above real use."""

from jaxmeta.data.messages import quoted
from jaxmeta.errors import InputError

MAX_FILE_BYTES = 100 * 10**6
MAX_UNPACKED_BYTES = 200 * 10**6
MAX_ROWS = 1_100_000  # a full worksheet, empty rows included, fits
MAX_COLUMNS = 16_384
MAX_CELLS = 25_000_000
MAX_STUDIES = 1_000_000
MAX_COEFFICIENTS = 200
MAX_DESIGN_ENTRIES = 20_000_000


def check_table_size(rows: int, columns: int) -> None:
    """Refuse a file that is small on disk but would fill memory as a table."""
    for size, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise InputError(
                f"The table is past the limit of {limit:,} {unit}. "
                "Keep only the studies and columns that the analysis needs."
            )


def check_dataset_size(rows: int, columns: int) -> None:
    """For a file whose every row is a study."""
    check_model_size(rows, 1)
    check_table_size(rows, columns)


def check_filled_rows(count: int) -> None:
    """For a sheet, whose rows with content are taken for a header and its studies."""
    if count > MAX_STUDIES + 1:
        raise InputError(f"The sheet is past the limit of {MAX_STUDIES:,} rows below its header.")


def check_unpacked_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"Unpacked, the file is past the limit of {MAX_UNPACKED_BYTES / 10**6:g} MB. "
            "Save the one table, with the columns that the analysis needs, as CSV."
        )


def check_model_size(k: int, p: int) -> None:
    """Refuse a model with too many studies (k), coefficients (p) or both together."""
    if k > MAX_STUDIES:
        raise InputError(f"There are {k:,} studies; the limit is {MAX_STUDIES:,}.")
    if p > MAX_COEFFICIENTS:
        raise InputError(
            f"The model has {p:,} coefficients; the limit is {MAX_COEFFICIENTS}. "
            "Use fewer moderators, or merge the levels of a categorical one."
        )
    if k * p > MAX_DESIGN_ENTRIES:
        raise InputError(
            f"{k:,} studies × {p} coefficients is past the limit of {MAX_DESIGN_ENTRIES:,} "
            "entries in the design matrix. Use fewer moderators."
        )


def check_level_count(name: str, count: int, k: int) -> None:
    if count < 2:
        raise InputError(
            f"The moderator {quoted(name)} has only one level among the studies. Leave it out."
        )
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"The moderator {quoted(name)} has {count:,} levels among {k:,} studies; the limit is "
            f"{MAX_COEFFICIENTS} coefficients. Merge levels, or leave it out."
        )

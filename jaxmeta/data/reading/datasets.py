"""Files that name and type their own columns: Stata, SPSS and Parquet."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.reading.decoding import guess_notes, standard_name
from jaxmeta.data.reading.frames import as_typed
from jaxmeta.data.reading.source import damage_explained
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text, is_missing, is_missing_number
from jaxmeta.errors import InputError

# Before version 13, a Stata file starts with its format's number and its byte order.
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")
_SPSS = re.compile(rb"\$FL[23]")


def read_dataset(content: bytes, encoding: str | None) -> Table | None:
    """None if the file is of another kind."""
    if content.startswith(b"PAR1") and b"\0" in content[:2000]:
        from jaxmeta.data.reading.parquet import read_parquet

        with damage_explained("Parquet file", "the program that wrote it"):
            return _numbered(read_parquet(content))
    if _SPSS.match(content):
        return _read_labelled(content, "SPSS", encoding)
    if not _STATA.match(content):
        return None
    table = _read_labelled(content, "Stata", encoding)
    if encoding is None and not _UNICODE_STATA.match(content):
        texts = table.cells.select_dtypes(exclude="number")
        written = [*table.aliases, *(cell for name in texts for cell in texts[name].unique())]
        for note in guess_notes("\n".join(map(as_text, written)), "cp1252"):
            table.note(note)
    return table


def _read_stat(
    content: bytes, program: str, encoding: str | None, **options: Any
) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    read: Any = pyreadstat.read_dta if program == "Stata" else pyreadstat.read_sav
    with damage_explained(f"{program} file", program):
        try:
            return read(
                io.BytesIO(content), encoding=encoding and standard_name(encoding), **options
            )
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            if not re.search("encoding|character set|decode", str(error)):
                raise
            tried = encoding or "the file declares"
            raise InputError(
                f"The text in the {program} file cannot be read as {tried}. "
                f"Give its code page, such as cp1251, with {option('encoding')}."
            ) from error


def _numbered(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise InputError("The file is empty: it has no studies.")
    table = Table.from_frame(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    table.from_file = True
    return table


def _read_labelled(content: bytes, program: str, encoding: str | None) -> Table:
    """The reader gives NaN for the codes that the file declares as missing."""
    _, meta = _read_stat(content, program, encoding, metadataonly=True)
    rows, columns = max(meta.number_rows or 0, 0), meta.number_columns
    row_bytes = sum(meta.variable_storage_width.values())
    limits.check_dataset_size(rows, columns)
    limits.check_unpacked_size(rows * row_bytes)
    # SPSS files need not declare how many rows they have.
    most = min(limits.MAX_STUDIES, limits.MAX_UNPACKED_BYTES // max(row_bytes, 1))
    frame, meta = _read_stat(content, program, encoding, row_limit=most + 1)
    limits.check_dataset_size(len(frame), columns)
    limits.check_unpacked_size(len(frame) * row_bytes)

    table, labelled = _numbered(frame), []
    for name, column in zip(frame.columns, table.names, strict=True):
        if meta.readstat_variable_types[name] == "float" and frame[name].dtype == np.float64:
            table.cells[column] = as_typed(frame[name].to_numpy())
        if title := as_text(meta.column_names_to_labels.get(name)):
            table.aliases.setdefault(title, column)
        if _apply_labels(table, column, meta.variable_value_labels.get(name, {})):
            labelled.append(column)
    if labelled:
        table.note(f"In {listed(labelled)}, the value labels were read in place of the codes.")
    return table


def _apply_labels(table: Table, column: str, labels: dict[Any, str]) -> bool:
    """Whether each value had a label, so that the column became categories in the codes' order."""
    values = table.cells[column]
    names = {code: as_text(labels.get(code)) for code in sorted(values.dropna().unique())}
    are_categories = bool(names) and all(names.values())
    is_gap = is_missing if are_categories else is_missing_number
    gaps = [code for code, name in names.items() if name and is_gap(name)]
    if gaps:
        table.cells[column] = values = values.mask(values.isin(gaps))
        table.note(f"In {quoted(column)}, {listed(gaps)} was read as missing, as its label says.")
    levels = [name for code, name in names.items() if name and code not in gaps]
    if levels and are_categories:
        table.cells[column] = pd.Categorical(values.map(names), list(dict.fromkeys(levels)))
    elif levels:
        table.note(
            f"Only some values of {quoted(column)} have a label ({listed(levels, 3)}), so all were "
            "read as they are coded."
        )
    return bool(levels) and are_categories

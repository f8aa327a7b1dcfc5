"""Each study's total sample size."""

from contextlib import suppress

import numpy as np

from jaxmeta.data.effects.roles import all_names, of_kind
from jaxmeta.data.numeric import numbers
from jaxmeta.data.table import Column, Table
from jaxmeta.errors import InputError

# Each entry has the names of the columns that add up to the size.
_SIZE_COLUMNS = ([all_names("n1"), all_names("n2")], [("ni", "n", "sample size", "total n")])


def sample_sizes(table: Table, summaries: dict[str, Column] | None) -> Column:
    """From the summaries, or else from columns of the usual names. NaN where it is not known."""
    if summaries and (sizes := of_kind(summaries, "n")):
        return np.sum([summaries[role] for role in sizes], axis=0)
    return np.sum(group_sizes(table), axis=0)


def group_sizes(table: Table) -> list[Column]:
    """Those of two groups, or else their total, from columns of the usual names."""
    # Few analyses need the sizes, so a fault in these columns stops none and gets no note.
    aside = Table(table.cells, delimiter=table.delimiter, decimal=table.decimal)
    for parts in _SIZE_COLUMNS:
        with suppress(InputError):
            columns = [column for names in parts if (column := table.first_of(names))]
            if len(columns) == len(parts):
                return [numbers(aside, column, counts=True) for column in columns]
    return [np.full(len(table), np.nan)]

"""The whole table as a DataFrame, with numbers as numbers and missing values as NaN."""

from collections.abc import Collection

import pandas as pd

from jaxmeta.data.categories import texts
from jaxmeta.data.numerals import is_number
from jaxmeta.data.numeric import are_whole, numbers
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError


def cleaned_frame(
    table: Table, categorical: Collection[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The frame, and a message for each column that is mostly but not wholly numbers.

    A slip in a column that nothing uses must not stop the analysis, so the message is kept for
    whoever asks for that column later. Those in `categorical` are known to be no slip.
    """
    columns, unreadable = {}, {}
    for name, cells in table.cells.items():
        if not (pd.api.types.is_object_dtype(cells) or isinstance(cells.dtype, pd.StringDtype)):
            columns[name] = cells.reset_index(drop=True)
            continue
        try:
            values = pd.Series(numbers(table, name))
            columns[name] = values.astype("int64") if are_whole(values) else values
        except InputError as error:
            text = texts(table, name)
            columns[name] = pd.Series(text)
            sample = [cell for cell in text[:1000] if cell]
            if name not in categorical and 2 * sum(map(is_number, sample)) >= len(sample):
                unreadable[name] = str(error)
    return pd.DataFrame(columns), unreadable

"""The whole table as a DataFrame, with numbers as numbers and missing values as NaN."""

from collections.abc import Mapping

import pandas as pd

from jaxmeta.data.categories import as_written, codes_that_merge, texts
from jaxmeta.data.chronology import in_order_of_time
from jaxmeta.data.numerals import is_number
from jaxmeta.data.numeric import are_whole, numbers
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError


def cleaned(
    table: Table, factors: Mapping[str, pd.Index]
) -> tuple[pd.DataFrame, dict[str, str], dict[str, pd.Categorical]]:
    """The fields `table`, `unreadable` and `codes` of `Studies`.

    `factors` has the levels of the categorical moderators, in which text is no mistake. A mistake
    in a column that nothing uses must not stop the analysis, so the message is kept for whoever
    asks for that column later.
    """
    columns, unreadable, codes = {}, {}, {}
    for name, cells in table.cells.items():
        if not (pd.api.types.is_object_dtype(cells) or isinstance(cells.dtype, pd.StringDtype)):
            columns[name] = cells.reset_index(drop=True)
            continue
        try:
            values = pd.Series(numbers(table, name))
        except InputError as error:
            columns[name], fault = _from_text(table, name, error)
            if fault and name not in factors:
                unreadable[name] = str(fault)
            continue
        columns[name] = values.astype("int64") if are_whole(values) else values
        if codes_that_merge(table, name):
            codes[name] = as_written(table, name)
        if name in factors and not pd.api.types.is_numeric_dtype(factors[name]):
            columns[name] = pd.Series(as_written(table, name))
    return pd.DataFrame(columns), unreadable, codes


def _from_text(table: Table, name: str, error: InputError) -> tuple[pd.Series, InputError | None]:
    """Dates, times and durations become ordered categories, so that they sort as they should."""
    text, order, fault = texts(table, name), None, None
    try:
        order = in_order_of_time(name, [cell for cell in dict.fromkeys(text) if cell])
    except InputError as doubt:
        fault = doubt
    if order:
        return pd.Series(pd.Categorical(text, order, ordered=True)), None
    sample = [cell for cell in text[:1000] if cell]
    return pd.Series(text), error if 2 * sum(map(is_number, sample)) >= len(sample) else fault

"""Noticing ratios that were not declared as such, and logarithms that were."""

import numpy as np

from jaxmeta.data.effects.wording import says_log, says_ratio
from jaxmeta.data.messages import option, quoted
from jaxmeta.data.names import name_key
from jaxmeta.data.table import Table
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError

_ALWAYS_ADDITIVE = ("yi", "te", "givmean")
_MEASURE_COLUMNS = ("effect measure", "measure", "effect type", "sm")


def check_scale(
    table: Table, column: str, effects: np.ndarray, ratio: bool, is_additive: bool
) -> None:
    """`is_additive` says that the intervals show the effects not to be ratios."""
    if ratio and says_log(column):
        table.note(
            f"The name {quoted(column)} suggests logarithms, but {option('ratio')} logged its "
            "values again. Leave it out if they are logs already."
        )
    present = effects[~np.isnan(effects)]
    is_not_a_ratio = says_log(column) or name_key(column) in _ALWAYS_ADDITIVE
    if ratio or is_not_a_ratio or not len(present) or present.min() <= 0:
        return
    titles = table.titles(column)
    if stated := table.first_of(_MEASURE_COLUMNS):
        titles += map(as_text, table.cells[stated].head(100))
    is_named = any(map(says_ratio, titles)) and not any(map(says_log, titles))
    if is_named and not is_additive:
        raise InputError(
            f"Column {quoted(column)} holds ratios, by its name or measure, and no value is "
            f"negative. Set {option('ratio')}, so that they are analysed as logs and tested "
            f"against 1. If they are logs already, set {option('logged')}."
        )
    around_one = len(present) > 2 and present.min() < 1 < present.max()
    if is_named or (around_one and 0.5 < np.median(present) < 2 and not is_additive):
        table.note(
            f"The values of {quoted(column)} were analysed as they are and are tested against 0. "
            f"They are all positive: if they are ratios, set {option('ratio')}."
        )

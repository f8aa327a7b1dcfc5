"""A standardized difference from Cohen's d, or from the t, F or p of the test of the means."""

import numpy as np

from jaxmeta.data.categories import texts
from jaxmeta.data.effects.formulas import Estimate, unbiased
from jaxmeta.data.effects.summaries import Summary
from jaxmeta.data.messages import option
from jaxmeta.data.notes import Topic
from jaxmeta.data.numerals import rough_number
from jaxmeta.data.table import Column

# In order of preference: each is further from the effect, or is printed with fewer digits.
_SOURCES = {
    "d": "Cohen's d",
    "t": "the t statistic",
    "F": "the F statistic, taken as t²,",
    "p": "the p-value, taken as that of a two-sided t test,",
}
_NO_DIFFERENCE = {"F": 0, "p": 1}  # any other value of these needs a direction
_SIGNS = {"+": 1, "positive": 1, "-": -1, "−": -1, "–": -1, "negative": -1}


def fill_missing(summary: Summary, y: Column, v: Column) -> Estimate:
    """The effects and variances, with those that the means could not give."""
    sizes = list(summary.of_kind("n").values())
    for role in filter(summary.columns.__contains__, _SOURCES):
        values = summary.read(role, np.isnan(y))
        used = ~np.isnan(values)
        d = _size_of_d(summary, role, np.abs(values), sizes) * _direction(summary, role, values)
        y, v = np.where(used, unbiased(d, *sizes), (y, v))
        text = f"The effect was computed from {_SOURCES[role]} and the sample size for {{}}."
        summary.remark(Topic.CONVERSION, text, used)
        text = f"The sign of {role} gave way to that of the means, or the one stated, for {{}}."
        summary.remark(Topic.CONVERSION, text, (d * values < 0) & (role not in _NO_DIFFERENCE))
    return y, v


def _size_of_d(summary: Summary, role: str, values: Column, sizes: list[Column]) -> Column:
    if role == "d":
        return values
    t = np.sqrt(values) if role == "F" else values
    if role == "p":
        from scipy.special import stdtrit

        summary.forbid((values == 0) | (values > 1), role, "is not a p-value above 0 and up to 1.")
        t = np.abs(stdtrit(np.sum(sizes, axis=0) - len(sizes), values / 2))
    return t * np.sqrt(np.reciprocal(sizes).sum(axis=0))


def _direction(summary: Summary, role: str, values: Column) -> Column:
    """From the column of signs, or else the means, or else the statistic's own sign."""
    used = ~np.isnan(values)
    signs = _stated_signs(summary, used)
    of_means = np.sign(np.nan_to_num(summary.values["mean1"] - summary.values["mean2"]))
    signs = np.where(signs == 0, of_means, signs)
    # metafor's `pi` carries the effect's sign, as any column does that has a negative value.
    if role in _NO_DIFFERENCE and summary.columns[role] != "pi" and not (values < 0).any():
        summary.forbid(
            used & (signs == 0) & (values != _NO_DIFFERENCE[role]),
            role,
            "does not say which mean is higher. Add a column 'sign', with 1 where the first is and "
            f"-1 where the second is, or name one in {option('columns')} as sign=column.",
        )
    return np.where(signs == 0, np.sign(values), signs)


def _stated_signs(summary: Summary, used: np.ndarray) -> Column:
    """1 or −1, and 0 where none is stated."""
    if "sign" not in summary.columns:
        return np.zeros(len(used))
    cells = texts(summary.table, summary.columns["sign"])
    signs = np.array([_SIGNS.get(c.casefold(), rough_number(c)) if c else 0 for c in cells])
    summary.forbid(used & ~np.isin(signs, (-1, 0, 1)), "sign", "is not a sign. Write 1 or -1.")
    if not (signs < 0).any():  # then a dash may be how the column says "negative"
        is_dash = np.isin(summary.table.written(summary.columns["sign"]), list(_SIGNS))
        problem = "may be a minus or a missing value. Write -1, or empty the cell."
        summary.forbid(used & is_dash & (signs == 0), "sign", problem)
    return signs

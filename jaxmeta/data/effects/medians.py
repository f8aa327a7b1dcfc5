"""A mean and an SD from a median with quartiles, a range or both, as for a normal sample.

The means are those of Luo et al. (2018). The SDs are those of Wan et al. (2014), which Shi et al.
(2020) combine where all five numbers are known.
"""

from itertools import combinations

import numpy as np

from jaxmeta.data.effects.roles import FIVE_NUMBERS, kind_and_group
from jaxmeta.data.effects.summaries import Summary
from jaxmeta.data.messages import quoted
from jaxmeta.data.notes import Topic
from jaxmeta.data.table import Column

_FEWEST = 5
_NOTE = (
    "A mean or an SD was estimated from a median, quartiles or a range for {}, by the methods of "
    "Luo et al. (2018), Wan et al. (2014) and Shi et al. (2020). They assume normal data, and "
    "these studies' variances leave out the error of that estimate."
)


def estimate_missing(summary: Summary) -> None:
    """Fill in the means and SDs that the table lacks, for each group that has such columns."""
    estimated = np.zeros(len(summary.table), dtype=bool)
    for group in [kind_and_group(role)[1] for role in summary.of_kind("mean")]:
        roles = [kind + group for kind in FIVE_NUMBERS]
        if summary.columns.keys().isdisjoint(roles):
            continue
        given = {role: summary.values[role] for role in (f"mean{group}", f"sd{group}")}
        lacking = np.isnan(np.sum(list(given.values()), axis=0))
        five = {role: summary.read(role, lacking) for role in roles}
        for lower, upper in combinations(roles, 2):
            problem = f"is above the value in {quoted(summary.columns.get(upper))}."
            summary.forbid(five[lower] > five[upper], lower, f"{problem} Are they swapped?")
        size = f"n{group}" if f"n{group}" in summary.values else "n"
        n = summary.values[size]
        for (role, own), found in zip(given.items(), _mean_and_sd(n, *five.values()), strict=True):
            used = np.isnan(own) & ~np.isnan(found)
            problem = f"is too few to estimate a mean or an SD from quantiles: it takes {_FEWEST}."
            summary.forbid(used & (n < _FEWEST), size, problem)
            estimated |= used
            # As a column of the table, the estimates can be seen, and named in a message.
            summary.values[role] = np.where(used, found, own)
            summary.columns[role] = f"{role}, given or estimated"
            summary.table.put(summary.columns[role], summary.values[role])
    summary.remark(Topic.CONVERSION, _NOTE, estimated)


def _mean_and_sd(n: Column, *five_numbers: Column) -> tuple[Column, Column]:
    from scipy.special import ndtri

    least, q1, median, q3, most = five_numbers
    to_midrange, to_midhinge = (least + most) / 2 - median, (q1 + q3) / 2 - median
    # Each width is divided by its expectation in a standard normal sample of this size.
    sd_range = (most - least) / (2 * ndtri((n - 0.375) / (n + 0.25)))
    sd_quartiles = (q3 - q1) / (2 * ndtri((0.75 * n - 0.125) / (n + 0.25)))

    lacks = [np.isnan(most - least), np.isnan(q3 - q1)]
    shift = np.select(
        lacks,
        [(0.7 + 0.39 / n) * to_midhinge, 4 / (4 + n**0.75) * to_midrange],
        2.2 / (2.2 + n**0.75) * to_midrange + (0.7 - 0.72 / n**0.55) * to_midhinge,
    )
    weight = 1 / (1 + 0.07 * n**0.6)
    sd = np.select(lacks, [sd_quartiles, sd_range], weight * sd_range + (1 - weight) * sd_quartiles)
    return median + shift, sd

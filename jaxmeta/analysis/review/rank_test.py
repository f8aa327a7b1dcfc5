"""Begg and Mazumdar's rank test of funnel asymmetry."""

from dataclasses import dataclass

import numpy as np

from jaxmeta.analysis.display import Block, Shown, number, p_clause
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.layout import funnel_cautions
from jaxmeta.analysis.review.refitting import require_mean_only
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError

# Past this the number of orders overflows, and the normal approximation is close.
MAX_EXACT = 170


@dataclass(frozen=True, repr=False)
class RankTest(Shown):
    """Begg and Mazumdar's test of funnel asymmetry.

    Attributes:
        tau: Kendall's correlation between the standardized effects and their variances.
        pvalue: Its two-sided p-value, which is exact for up to 170 studies without ties.
        notes: How far to trust the result.
    """

    tau: float
    pvalue: float
    notes: list[str]

    def _blocks(self) -> list[Block]:
        result = f"Kendall's tau is {number(self.tau)}, {p_clause(self.pvalue)}"
        return [f"Rank correlation test of funnel asymmetry: {result}.", *self.notes]


def rank_test(fit: Analysis) -> RankTest:
    """The effects are standardized about the fixed-effect mean. Without ties the test is exact."""
    from scipy.stats import kendalltau

    y, v, instead = fit.studies.y, fit.studies.v, f"use {option('asymmetry')}"
    require_mean_only(fit, "The rank test", instead)
    if fit.has_clusters:
        raise InputError(
            f"The rank test needs independent effects. Give {option('aggregate')}, or {instead}."
        )
    if len(y) < 3 or not np.ptp(y) or not np.ptp(v):
        raise InputError(
            "The rank test needs three studies, and effects and variances that differ."
        )
    standardized = (y - np.average(y, weights=1 / v)) / np.sqrt(v - 1 / np.sum(1 / v))
    is_exact = len(set(standardized)) == len(set(v)) == len(y) <= MAX_EXACT
    found = kendalltau(standardized, v, method="exact" if is_exact else "asymptotic")
    return RankTest(float(found.statistic), float(found.pvalue), funnel_cautions(fit))

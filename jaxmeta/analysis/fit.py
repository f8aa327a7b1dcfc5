"""`Fit`: one meta-analysis, and all that can be asked of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxmeta.analysis import (
    comparison,
    diagnostics,
    prediction,
    spread,
)
from jaxmeta.analysis.any_fit import SingleFit
from jaxmeta.analysis.contrasts import Contrasts
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices, Terms
from jaxmeta.analysis.record import Analysis, OneFit
from jaxmeta.analysis.results import Heterogeneity
from jaxmeta.analysis.review.asymmetry import Asymmetry, Sizes, asymmetry
from jaxmeta.analysis.review.influence import influence
from jaxmeta.analysis.review.pairwise import pairwise
from jaxmeta.analysis.review.permutation import permutation_test
from jaxmeta.analysis.review.rank_test import RankTest, rank_test
from jaxmeta.analysis.review.selection import (
    CURVE_WEIGHTS,
    STEPS,
    Selection,
    selection,
    selection_curve,
)
from jaxmeta.analysis.review.shrinkage import blup, ranef
from jaxmeta.analysis.review.subgroups import Subgroups, subgroups
from jaxmeta.analysis.review.trim_and_fill import TrimAndFill, trim_and_fill
from jaxmeta.analysis.robust_clusters import clustered
from jaxmeta.analysis.specification.selection import Steps
from jaxmeta.analysis.summary import Summary, summarise
from jaxmeta.errors import InputError


class Fit(SingleFit[Analysis]):
    """The result of `fit` and `fit_table`.

    Attributes:
        tau2: the variance of a true effect, on average over the studies.
        components: each variance, in the order of the random terms, and then each correlation;
            or the coefficients of `scale`.
        beta, se, cov: the coefficients, their standard errors and (XᵀWX)⁻¹, indexed by term.
        objective: the maximum of the log-likelihood plus the penalty, without the 2π constant.
        method, terms: the estimator's name, and the coefficients'.
    """

    def __init__(self, record: Analysis) -> None:
        super().__init__(record)
        self.tau2, self.beta, self.components = (
            record.tau2,
            record.beta.copy(),
            record.components.copy(),
        )

    @property
    def studies(self) -> pd.DataFrame:
        """The studies that were fitted: effect, variance, fitted value and weight in percent."""
        return self._record.study_table()

    @property
    def left_out(self) -> list[tuple[str, str]]:
        """The label of each study that was dropped for a missing value, and the reason."""
        return [(label, reason) for label, reason in self._record.studies.left_out]

    def summary(
        self,
        level: float = 0.95,
        statistic: str | None = None,
        alternative: str = "two-sided",
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        cluster: Any = None,
        component_limits: bool = True,
    ) -> Summary:
        """Estimates, intervals, tests and heterogeneity, to print or to export.

        With many components, most of the time goes to their limits, which can be left out.
        """
        record, statistic = clustered(self._record, cluster, statistic)
        choices = Choices(level, statistic, alternative, draws, seed)
        return summarise(record, choices, component_limits)

    def compare(
        self,
        level: float = 0.95,
        alternative: str = "two-sided",
        *,
        methods: Sequence[str] | None = None,
        terms: Terms | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The methods side by side on these studies, indexed by term and method.

        `methods` are named as in `simulate`. The default is the paper's seven, Knapp–Hartung, the
        median penalty, Paule–Mandel and fixed effect, and this fit if it is none of those.
        """
        choices = Choices(level, None, alternative, draws, seed)
        return comparison.compare(self._record, methods, terms, choices)

    def predict(
        self,
        new: pd.DataFrame | Mapping[str, Any] | ArrayLike | None = None,
        level: float = 0.95,
        statistic: str | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean effect at new moderator values, and the range of a new study's true effect.

        `new` holds moderators by name, or rows of X. Without it: the mean effect if there are no
        moderators, and otherwise each study's.
        """
        return prediction.predict(
            self._record, new, Choices(level, statistic, draws=draws, seed=seed)
        )

    def heterogeneity(self, level: float = 0.95, interval: str = "q-profile") -> Heterogeneity:
        """τ̂² with limits, I², H², Cochran's Q and, for one meta-regression, R².

        `interval` is "q-profile", or "profile" for the profile of the fit's own penalized
        likelihood. After a fixed-effect fit I² and H² are the usual ones from Q. For dependent
        effects, `.components` has each component's profile interval and I², whatever `interval` is.
        """
        found = spread.heterogeneity(self._record, level, interval)
        return spread.with_r_squared(self._record, found)

    def subgroups(
        self,
        by: str | ArrayLike,
        tau2: str = "common",
        statistic: str | None = None,
        *,
        level: float = 0.95,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> Subgroups:
        """The mean effect in each level of a column, or of given labels, and their difference.

        A "common" `tau2` is a meta-regression on the levels; with "separate", each is fitted
        alone. The result prints, and has `.table` and `.test`.
        """
        return subgroups(self._record, by, tau2, Choices(level, statistic, draws=draws, seed=seed))

    def pairwise(
        self,
        factor: str,
        adjust: str = "holm",
        statistic: str | None = None,
        *,
        level: float = 0.95,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        cluster: Any = None,
    ) -> Contrasts:
        """`contrasts` of each pair of a moderator's levels. `.test` is that all are the same."""
        record, statistic = clustered(self._record, cluster, statistic)
        return pairwise(record, factor, adjust, Choices(level, statistic, draws=draws, seed=seed))

    def permutation_test(self, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.DataFrame:
        """Wald's `statistic` by term, with a two-sided `pvalue` from refits of rearranged data.

        A mean is tested by flipping signs, and moderators by shuffling them among the studies. If
        there are no more arrangements than `draws`, all are used, and `attrs["exact"]` says so.
        """
        return permutation_test(self._record, Choices(draws=draws, seed=seed))

    def ranef(self, level: float = 0.95) -> pd.DataFrame:
        """The predicted random effects, by term and group: `estimate`, `se`, `lower`, `upper`."""
        return ranef(self._record, level)

    def blup(self, level: float = 0.95) -> pd.DataFrame:
        """The same for each row's true effect: its fitted value and all its random effects."""
        return blup(self._record, level)

    def influence(self) -> pd.DataFrame:
        """By study: the deleted `residual`, `cooks_distance`, `hat`, and `tau2` without it.

        `flagged` marks those past a cut-off in `attrs["cutoffs"]`, and `note` says which.
        """
        return influence(self._record)

    def asymmetry(
        self,
        statistic: str | None = None,
        *,
        sizes: Sizes = None,
        level: float = 0.95,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> Asymmetry:
        """Egger's test: add each study's standard error to the model, and test it.

        `sizes` puts 1/√n in its place, as suits odds ratios and standardized differences: True
        for the table's sample sizes, or a column's name, or values. The result is a test's, and
        its `.table` has the PET and PEESE estimates.
        """
        return asymmetry(self._record, Choices(level, statistic, draws=draws, seed=seed), sizes)

    def rank_test(self) -> RankTest:
        """Begg's test of funnel asymmetry: Kendall's `.tau`, and its `.pvalue`."""
        return rank_test(self._record)

    def trim_and_fill(
        self,
        side: str | None = None,
        *,
        level: float = 0.95,
        statistic: str | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> "TrimAndFill[Fit]":
        """Mirror the studies that make the funnel lopsided, and fit again: `.added` and `.fit`.

        `side` is where studies are missing, "left" or "right". The default is the side away from
        which the small studies lean.
        """
        choices = Choices(level, statistic, draws=draws, seed=seed)
        return trim_and_fill(self._record, choices, side, Fit)

    def selection(
        self,
        steps: ArrayLike = STEPS,
        alternative: str = "greater",
        weights: ArrayLike | None = None,
        *,
        level: float = 0.95,
        statistic: str | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> "Selection[Fit]":
        """Fit again, with a chance of publication that is a step function of a study's p-value.

        It keeps the method "ml" or a penalty of your own, and otherwise uses "mpl".

        Args:
            steps: The p-values at which the chance changes.
            alternative: The results that are favoured: "greater", "less" or "two-sided".
            weights: Each interval's relative chance. The default is to estimate them.
            level: The intervals' confidence level.
            statistic: As for `test`.
            draws: As for `test`.
            seed: As for `test`.

        Returns:
            A result that prints, with the adjusted `.fit`, the `.weights` and their `.test`.

        Examples:
            >>> fit = jm.fit_table(jm.example("bcg"), measure="RR", method="ml")
            >>> fit.selection([0.025], "less").weights.round(3).tolist()
            [1.0, 0.636]
        """
        choices = Choices(level, statistic, draws=draws, seed=seed)
        return selection(self._record, Steps.checked(steps, alternative, weights), choices, Fit)

    def selection_curve(
        self,
        steps: ArrayLike = STEPS,
        alternative: str = "greater",
        weights: ArrayLike = CURVE_WEIGHTS,
        *,
        level: float = 0.95,
        statistic: str | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The estimates of `selection` under ever stronger fixed weights.

        Args:
            steps: As for `selection`.
            alternative: As for `selection`.
            weights: For each fit, the last interval's weight. Any others fall by equal factors.
            level: The intervals' confidence level.
            statistic: As for `test`.
            draws: As for `test`.
            seed: As for `test`.

        Returns:
            `estimate`, `se`, `lower`, `upper`, `pvalue` and `tau2`, indexed by weight and term.

        Examples:
            >>> fit = jm.fit_table(jm.example("bcg"), measure="RR", method="ml")
            >>> fit.selection_curve([0.025], "less", [1, 0.636]).estimate.round(2).tolist()
            [-0.71, -0.62]
        """
        choices = Choices(level, statistic, draws=draws, seed=seed)
        return selection_curve(self._record, Steps.checked(steps, alternative), weights, choices)

    def trace(self) -> pd.DataFrame:
        """The steps of `solver="alternating"`: coefficients, tau2 and objective after each."""
        return diagnostics.trace(self._record)

    def __repr__(self) -> str:
        estimates = ", ".join(f"{term} = {value:.4g}" for term, value in self.beta.items())
        record = self._record
        size = f"K = {len(record.labels)}" if record.spec.clusters is None else record.counts
        return f"<Fit: {self.method}, {size}; tau2 = {self.tau2:.4g}; {estimates}>"


def analysis_of(fit: Fit | Analysis) -> Analysis:
    """The record behind a fit that a user has passed."""
    if not isinstance(fit, Fit | Analysis):
        raise InputError(
            f"Expected the result of fit or fit_table, not {type(fit).__name__}. Fit one data "
            "set, and pass that."
        )
    return fit._record if isinstance(fit, Fit) else fit


def record_of(fit: SingleFit | OneFit) -> OneFit:
    """The same for what also takes the result of `fit_model`."""
    return (
        fit
        if isinstance(fit, OneFit)
        else fit._record
        if isinstance(fit, SingleFit)
        else analysis_of(fit)
    )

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
        tau2: The variance of a true effect, on average over the studies.
        components: Each variance, in the order of the random terms, and then each correlation; or
            the coefficients of `scale`.
        beta: The coefficients, by term.
        se: Their standard errors.
        cov: Their covariance, (XᵀWX)⁻¹.
        objective: The maximum of the log-likelihood plus the penalty, without the 2π constant.
        method: The estimator's name.
        terms: The coefficients' names.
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

        The other arguments are as for `test` and `confint`.

        Args:
            component_limits: False leaves out the limits of the components, which take most of the
                time when there are many.

        Returns:
            A result that prints as text, and shows as HTML in a notebook.

        Examples:
            >>> round(regression.summary().heterogeneity.r2, 1)
            75.6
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
        """The methods side by side on these studies.

        The other arguments are as for `test` and `confint`.

        Args:
            methods: Names, as in `simulate`. The default is the paper's seven, Knapp–Hartung, the
                median penalty, Paule–Mandel and fixed effect, and this fit if it is none of those.

        Returns:
            `tau2`, `estimate`, `se`, `lower`, `upper`, `pvalue` and `gap`, by term and method.

        Examples:
            >>> fit.compare(methods=["plr", "wald", "dl"]).tau2.round(4).tolist()
            [0.3132, 0.28, 0.3088]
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

        The other arguments are as for `confint`.

        Args:
            new: Moderators by name, or rows of X. Without it, the mean effect is given if there are
                no moderators, and otherwise each study's.

        Returns:
            `estimate`, `se`, `lower`, `upper`, `prediction_lower` and `prediction_upper` by point.

        Examples:
            >>> regression.predict({"ablat": [20]}, statistic="wald").iloc[0].round(2).tolist()
            [-0.33, 0.13, -0.59, -0.07, -0.93, 0.27]
        """
        return prediction.predict(
            self._record, new, Choices(level, statistic, draws=draws, seed=seed)
        )

    def heterogeneity(self, level: float = 0.95, interval: str = "q-profile") -> Heterogeneity:
        """τ̂² with limits, I², H², Cochran's Q and, for one meta-regression, R².

        After a fixed-effect fit I² and H² are the usual ones from Q.

        Args:
            level: The confidence level of the limits.
            interval: "q-profile", or "profile" for that of the fit's own penalized likelihood. The
                components of dependent effects have profile limits in either case.

        Returns:
            Those figures by name.

        Examples:
            >>> found = fit.heterogeneity()
            >>> round(found.lower, 2), round(found.upper, 2), round(found.i2, 1), round(found.q, 1)
            (0.12, 1.11, 92.2, 152.2)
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
        """The mean effect in each subgroup, after a fit without moderators.

        The other arguments are as for `confint`.

        Args:
            by: A column's name, or a label for each study. A study without one is an error.
            tau2: "common" for a meta-regression on the levels, or "separate" to fit each alone.

        Returns:
            Each level in `.table`, and the test of a difference in `.test`.

        Examples:
            >>> fit.subgroups("alloc").table.estimate.round(3).to_dict()
            {'alternate': -0.518, 'random': -0.966, 'systematic': -0.429}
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
        """The contrast of each pair of a moderator's levels, however they are coded.

        The other arguments are as for `contrasts`.

        Args:
            factor: A categorical moderator that is in no interaction.

        Returns:
            Each pair in `.table`, and the test that all levels are the same in `.test`.

        Examples:
            >>> by_allocation = jm.fit_table(bcg, measure="RR", moderators="alloc")
            >>> by_allocation.pairwise("alloc").table.estimate.round(3).tolist()
            [-0.448, 0.089, 0.537]
        """
        record, statistic = clustered(self._record, cluster, statistic)
        return pairwise(record, factor, adjust, Choices(level, statistic, draws=draws, seed=seed))

    def permutation_test(self, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.DataFrame:
        """Rank Wald's statistic among those from refits of rearranged data.

        A mean is tested by flipping signs, and moderators by shuffling them among the studies. It
        needs independent effects and an intercept.

        Args:
            draws: The number of arrangements. If there are no more than this, all are used, and
                `attrs["exact"]` says so.
            seed: The seed of those draws.

        Returns:
            The `statistic`, its two-sided `pvalue` and the `pvalue_error`, by term.

        Examples:
            >>> jm.fit([1, 2, 3, 4], [1, 1, 1, 1]).permutation_test().pvalue.item()
            0.125
        """
        return permutation_test(self._record, Choices(draws=draws, seed=seed))

    def ranef(self, level: float = 0.95) -> pd.DataFrame:
        """The best linear unbiased prediction of each random effect, for up to 20,000 effects.

        Args:
            level: The level of the limits, which are normal and take the components as known.

        Returns:
            `estimate`, `se`, `lower` and `upper`, by term and group.

        Examples:
            >>> fit.ranef().estimate.head(2).round(4).tolist()
            [-0.0857, -0.5372]
        """
        return ranef(self._record, level)

    def blup(self, level: float = 0.95) -> pd.DataFrame:
        """The prediction of each row's true effect: its fitted value and all its random effects.

        `level` is as for `ranef`, and so is the limit of 20,000 effects.

        Returns:
            `estimate`, `se`, `lower` and `upper`, by row.

        Examples:
            >>> fit.blup().estimate.head(2).round(4).tolist()
            [-0.8002, -1.2517]
        """
        return blup(self._record, level)

    def influence(self) -> pd.DataFrame:
        """How much each study, or each cluster, moves the fit.

        Returns:
            A row for each study, with the deleted `residual`, `cooks_distance`, `hat`, `tau2`
                without it and `tau2_change`. `flagged` marks those past a cut-off in
                `attrs["cutoffs"]`, and those without which there is no fit, whose figures but `hat`
                are NaN; `note` says which.

        Examples:
            >>> fit.influence().cooks_distance.head(4).round(3).tolist()
            [0.002, 0.113, 0.026, 0.229]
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

        The other arguments are as for `confint`.

        Args:
            sizes: Puts 1/√n in the place of the standard error, as suits odds ratios and
                standardized differences. True takes n from the table's counts or means, or from
                columns such as n1 and n2; or give a column's name, or values.

        Returns:
            A test's result, with the `.slope`, and the PET and PEESE estimates in `.table`.

        Examples:
            >>> round(fit.asymmetry("wald").pvalue, 3)
            0.422
        """
        return asymmetry(self._record, Choices(level, statistic, draws=draws, seed=seed), sizes)

    def rank_test(self) -> RankTest:
        """Begg's test of funnel asymmetry, after a fit without moderators.

        Returns:
            Kendall's `.tau`, and its `.pvalue`.

        Examples:
            >>> round(fit.rank_test().pvalue, 4)
            0.9524
        """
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
        """Mirror the studies that make the funnel lopsided, and fit again.

        It is for independent effects without moderators. The other arguments are as for `confint`.

        Args:
            side: Where studies are missing, "left" or "right". The default is the left if the slope
                on √v is positive.

        Returns:
            The number `.added`, and the `.fit` with them.

        Examples:
            >>> filled = fit.trim_and_fill()
            >>> filled.added, filled.side, filled.fit.beta.round(4).item()
            (1, 'right', -0.6571)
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
        """The steps of a fit with `solver="alternating"`.

        Returns:
            The coefficients, `tau2` and `objective` after each step.

        Examples:
            >>> steps = jm.fit([-2, 0, 2], [1, 1, 1], solver="alternating").trace()
            >>> print(steps.tau2.iloc[-1].round(4))
            3.0
        """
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

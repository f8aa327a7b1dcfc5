"""`Network`: a fitted network, and all that can be asked of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis import display
from jaxmeta.analysis.display import Block
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.inputs.options import Choices, alpha_for, choice
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.results import Heterogeneity, TestResult
from jaxmeta.analysis.spread import heterogeneity
from jaxmeta.analysis.summary import FEW_DF, Exported, records, robust_notes, spread_blocks, strict
from jaxmeta.data.messages import counted, quoted
from jaxmeta.errors import InputError
from jaxmeta.network import consistency
from jaxmeta.network.model import Layout
from jaxmeta.network.pairs import pair_table


class Network:
    """The result of `fit_network`. Effects are on the scale of the analysis.

    Attributes:
        fit: A `Fit`, whose coefficients are the treatments against the reference.
        treatments: Their names, with the reference first.
        reference: The reference's name.
        counts: The number of studies that have each two treatments, or on the diagonal each one.
    """

    def __init__(self, fit: Fit, layout: Layout) -> None:
        self.fit, self._record, self._layout = fit, analysis_of(fit), layout
        self.treatments, self.reference = layout.treatments, layout.treatments[0]
        self.counts = pd.DataFrame(layout.counts(), self.treatments, self.treatments)
        self._leagues: dict[Choices, pd.DataFrame] = {}

    def summary(self, level: float = 0.95, statistic: str | None = None) -> "NetworkSummary":
        """Each treatment against the reference, with any slopes and the heterogeneity.

        The arguments are as for `Fit.confint`.

        Returns:
            A result that prints as text, and shows as HTML in a notebook.

        Examples:
            >>> net.summary(statistic="wald").table.estimate.round(3).to_dict()
            {'grp_counseling': 0.869, 'ind_counseling': 0.709, 'self_help': 0.397}
        """
        fit, choices = self._record, self._choices(level, statistic)
        count = len(self.treatments) - 1
        table = self._table(np.eye(len(fit.terms)), choices, None)
        table.index = pd.Index(fit.terms, name="term")
        table.loc[table.index[count:], ["prediction_lower", "prediction_upper"]] = np.nan
        name = fit.statistic(statistic)[0]
        return NetworkSummary(table, heterogeneity(fit, level), level, name, self)

    def league(
        self, level: float = 0.95, statistic: str | None = None, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """`treatment` less `versus`, for every pair in both orders.

        The other arguments are as for `Fit.confint`.

        Args:
            progress: Whether to show a bar; by default on a terminal and in a notebook.

        Returns:
            A row for each treatment and versus, with `estimate`, `se`, `lower`, `upper`, `pvalue`,
                `gap`, the limits of a new study's true effect, and `k`, the number of studies that
                compare the two directly.

        Examples:
            >>> net.league(statistic="wald").pvalue["self_help", "no_contact"].round(3).item()
            0.227
        """
        choices = self._choices(level, statistic)
        if choices not in self._leagues:
            a, b = np.tril_indices(len(self.treatments), -1)
            rows = self._layout.differences(a, b, len(self.fit.terms))
            half = self._table(rows, choices, progress).assign(k=self._layout.counts()[a, b])
            order = np.lexsort([np.append(b, a), np.append(a, b)])
            table = pd.concat([half, _reversed(half)]).iloc[order]
            every = pd.MultiIndex.from_product([self.treatments] * 2, names=["treatment", "versus"])
            self._leagues[choices] = table.set_axis(every[np.not_equal(*every.codes)])
        return self._leagues[choices].copy()

    def ranking(self, better: str) -> pd.DataFrame:
        """Rank the treatments by P-score: the mean, over the others, of Φ(difference/se).

        Args:
            better: Whether a "higher" or a "lower" effect is better.

        Returns:
            `p_score` by treatment, best first.

        Examples:
            >>> net.ranking("higher").p_score.head(2).round(3).to_dict()
            {'grp_counseling': 0.847, 'ind_counseling': 0.716}
        """
        from scipy.special import ndtr

        sign = 1 if choice("better", better, ("higher", "lower")) == "higher" else -1
        count, solution = len(self.treatments), self._record.solution
        first, second = np.nonzero(1 - np.eye(count))
        rows = self._layout.differences(first, second, len(self.fit.terms))
        z = rows @ solution.beta / np.sqrt(np.sum(rows @ solution.cov * rows, axis=1))
        scores = ndtr(sign * z).reshape(count, -1).mean(axis=1)
        table = pd.DataFrame({"p_score": scores}, pd.Index(self.treatments, name="treatment"))
        return table.sort_values("p_score", ascending=False, kind="stable")

    def inconsistency(self, statistic: str | None = None) -> TestResult:
        """Test that the designs, the sets of treatments that studies compare, agree.

        Args:
            statistic: Any that tests several coefficients, or "q" for the fall in Cochran's Q.

        Returns:
            The statistic and its p-value.

        Examples:
            >>> found = net.inconsistency("q")
            >>> round(found.statistic, 2), found.df
            (15.22, 7)
        """
        test = consistency.between_designs(self._record, self._layout, Choices(statistic=statistic))
        for caution in consistency.cautions(self._record, test):
            warn(caution)
        return test

    def direct_and_indirect(
        self, level: float = 0.95, statistic: str | None = None, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """For each comparison that has both: the direct and indirect effects, and their difference.

        The arguments are as for `league`.

        Returns:
            A table by treatment, versus and evidence. A comparison that cannot be fitted has NaN
                and a `note`.

        Examples:
            >>> net.direct_and_indirect(statistic="wald").index.unique("evidence").tolist()
            ['direct', 'indirect', 'difference']
        """
        choices = self._choices(level, statistic)
        return consistency.direct_and_indirect(self._record, self._layout, choices, progress)

    def _choices(self, level: float, statistic: str | None) -> Choices:
        alpha_for(level)
        if not self._record.study_df and str(statistic or "wald").lower() != "wald":
            raise InputError(
                f"With too few studies to estimate τ², only 'wald' applies, not {statistic!r}."
            )
        return Choices(level, self._record.statistic(statistic)[0])

    def _table(self, rows: np.ndarray, choices: Choices, progress: bool | None) -> pd.DataFrame:
        """With prediction intervals, by the rule of `Fit.predict`."""
        from scipy.special import ndtri, stdtrit

        fit, tail = self._record, 1 - alpha_for(choices.level) / 2
        name, chosen = fit.statistic(choices.statistic)
        table = pair_table(fit, rows, choices, progress)
        quantile = ndtri(tail) if chosen.takes_tau2_as_known else stdtrit(fit.study_df, tail)
        reach = quantile * np.sqrt(fit.basis_of(name).tau2 + table.se**2)
        return table.assign(
            prediction_lower=np.minimum(table.estimate - reach, table.lower),
            prediction_upper=np.maximum(table.estimate + reach, table.upper),
        )

    @property
    def _size(self) -> str:
        studies = counted(len(self._layout.has), "study", "studies")
        return f"{len(self.treatments)} treatments in {studies}"

    def __repr__(self) -> str:
        return f"<Network: {self._size}; {self.fit.method}, tau2 = {self.fit.tau2:.4g}>"


def network_in(given: Any) -> Network:
    if not isinstance(given, Network):
        raise InputError(f"Expected the result of fit_network, not {type(given).__name__}.")
    return given


def _reversed(table: pd.DataFrame) -> pd.DataFrame:
    pairs = ("lower", "upper"), ("prediction_lower", "prediction_upper"), ("estimate", "estimate")
    swapped = {this: -table[that] for pair in pairs for this, that in (pair, pair[::-1])}
    return table.assign(**swapped)


@dataclass(frozen=True, repr=False, eq=False)
class NetworkSummary(Exported):
    """Prints as text, shows as HTML in a notebook, and exports JSON.

    Attributes:
        table: A row for each coefficient.
        heterogeneity: The result of `Fit.heterogeneity`.
        level: The confidence level.
        statistic: The statistic's name.
        notes: What needs attention.
    """

    table: pd.DataFrame
    heterogeneity: Heterogeneity
    level: float
    statistic: str
    _network: Network

    @property
    def notes(self) -> list[str]:
        fit, table = self._network._record, self.table
        notes = [note.text for note in fit.studies.notes] + robust_notes(table)
        notes += [f"The confidence set for {name} has a gap." for name in table.index[table.gap]]
        if fit.studies.left_out:
            reasons = (f"{label} ({reason})" for label, reason in fit.studies.left_out)
            notes.append(f"Left out: {'; '.join(reasons)}.")
        if fit.estimator.estimates_tau2:
            notes += fit.spec.notes(fit.components, self.heterogeneity)
            if fit.study_df <= FEW_DF and not fit.statistic(self.statistic)[1].small_sample:
                notes.append(
                    f"With only {counted(fit.study_df, 'degree')} of freedom for τ², these "
                    "intervals can be too narrow. The statistic 'calibrated' simulates the cut-off."
                )
        return notes

    def to_dict(self) -> dict[str, Any]:
        """The whole summary as data.

        Returns:
            Plain Python values. An infinite limit is None.

        Examples:
            >>> net.summary(statistic="wald").to_dict()["reference"]
            'no_contact'
        """
        net = self._network
        return strict(
            {
                "reference": net.reference,
                "coefficients": records(self.table),
                "method": net.fit.method,
                "statistic": self.statistic,
                "level": self.level,
                "scale": net._record.studies.scale.name,
                "heterogeneity": vars(self.heterogeneity),
                "notes": self.notes,
            }
        )

    def _blocks(self) -> list[Block]:
        net, fit = self._network, self._network._record
        estimator, count = fit.estimator, len(net.treatments) - 1
        model = f"by {estimator.title}" if estimator.estimates_tau2 else "with a common effect"
        title = fit.statistic(self.statistic)[1].title_after(estimator)
        blocks: list[Block] = [
            f"Network meta-analysis of {net._size}, {model}.\n"
            f"Each treatment against {quoted(net.reference)}. Intervals and tests: {title}.",
            effect_table(net, self.table.iloc[:count], self.level),
        ]
        if len(slopes := self.table.iloc[count:].dropna(axis=1, how="all")):
            blocks.append(display.estimates(slopes, "slope", self.level))
        blocks += spread_blocks(self.heterogeneity, self.level, estimator, fit.spec.tau2_interval)
        return [*blocks, *display.basis_blocks(self.table), *self.notes]


def effect_table(net: Network, table: pd.DataFrame, level: float) -> display.Table:
    """On the scale that readers know. A row that is named by several levels joins them."""
    fit = net._record
    if table.index.nlevels > 1:
        table = table.set_axis([", ".join([f"{a} vs {b}", *rest]) for a, b, *rest in table.index])
    if not fit.estimator.estimates_tau2:
        table = table.drop(columns=["prediction_lower", "prediction_upper"], errors="ignore")
    if (natural := display.transformed(table, fit.studies.scale)) is not None:
        table = table.drop(columns="se").assign(**natural)
    return display.estimates(table, fit.studies.scale.natural_name, level)

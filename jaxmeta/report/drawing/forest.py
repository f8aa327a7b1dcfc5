"""The forest plot."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmeta.analysis.display import fit_name
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices, alpha_for
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.layout import other_fit
from jaxmeta.analysis.review.subgroups import Subgroups
from jaxmeta.analysis.review.subgroups import subgroups as subgroups_of
from jaxmeta.data import printed_summaries
from jaxmeta.data.scales import FromDoubleArcsine
from jaxmeta.report.drawing.canvas import (
    BLUE,
    INK,
    MOST_VECTOR_MARKS,
    ORANGE,
    PALE_BLUE,
    add_legend,
    capitalised,
)
from jaxmeta.report.drawing.effect_axis import label_axis
from jaxmeta.report.drawing.forest_rows import Kind, Row, forest_rows
from jaxmeta.report.drawing.interval_rows import MOST_NAMED_ROWS, IntervalRows, interval_heading
from jaxmeta.report.drawing.subject import check_result

# With too many studies to name, a row is too thin to see. Each heading or diamond then takes this
# share of the height of all the studies.
SUMMARY_SHARE = 0.04


def forest(
    fit: Fit | Analysis,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    statistic: str | None = None,
    numbers: bool = True,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    subgroups: str | Subgroups | None = None,
    summaries: bool = True,
) -> Axes:
    """Each study's effect and interval, above the mean effect and the prediction interval.

    With moderators there is no one mean, and each study's fitted value is marked instead. Past 150
    studies the rows are sorted by effect and not named. Dependent effects are grouped by study. A
    limit that is infinite or far off ends in an arrow, and is still printed. A fixed-effect fit has
    no prediction interval. The other arguments are as for `Fit.confint`.

    Args:
        fit: The result of `fit` or `fit_table`.
        ax: The Axes to draw on; by default those of a new pyplot figure.
        numbers: Print the effects and limits on the right.
        subgroups: A column's name, or the result of `Fit.subgroups`. Each group gets a diamond.
        summaries: With `numbers`, print the counts or means behind them on the left.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.forest(fit).get_xlabel()
        'Risk ratio (log scale)'
    """
    fit, choices = analysis_of(fit), Choices(level, statistic, draws=draws, seed=seed)
    if isinstance(subgroups, Subgroups):
        check_result(fit, subgroups, "subgroups", level)
    elif subgroups is not None:
        subgroups = subgroups_of(fit, subgroups, "common", choices)
    whole = Forest(fit, choices, subgroups, numbers, summaries)
    return whole.draw(ax, whole.layout)


def study_intervals(fit: Analysis, level: float) -> pd.DataFrame:
    """The studies, with each study's own interval and its weight as text."""
    studies = fit.study_table()
    lower, upper = fit.spec.study_limits(fit.studies, alpha_for(level))
    weights = [f"{w:.1f}%".replace("-", "−") if abs(w) >= 0.05 else "<0.1%" for w in studies.weight]
    return studies.assign(lower=lower, upper=upper, printed_weight=weights)


class Forest:
    """The rows, laid out once, so that a long plot can be drawn in parts."""

    def __init__(
        self,
        fit: Analysis,
        choices: Choices,
        groups: Subgroups | None,
        numbers: bool = True,
        summaries: bool = True,
    ) -> None:
        self.fit, self.groups, self.numbers = fit, groups, numbers
        self.studies = study_intervals(fit, choices.level)
        if isinstance(back := fit.studies.scale.back, FromDoubleArcsine):
            # The axis reads for the harmonic mean size, but a study must show its own proportion.
            own = back.of_each(self.studies.variance)
            for column in ("effect", "lower", "upper"):
                self.studies[column] = back.forward(own(self.studies[column]))
        k = len(self.studies)
        named = k <= MOST_NAMED_ROWS
        self.step = 1 if named else round(SUMMARY_SHARE * k)
        self.rows = _spaced(forest_rows(fit, self.studies, choices, groups, named), self.step)
        estimate, lower, upper = np.array([row.interval for row in self.rows]).T
        labels = [row.label for row in self.rows]
        self.layout = IntervalRows(labels, estimate, lower, upper, fit.studies.scale, named)
        self.layout.bold = {y for y, row in enumerate(self.rows) if row.bold}
        self.layout.headings = {y for y, row in enumerate(self.rows) if row.heads}
        self.layout.indents = [row.indent for row in self.rows]
        if not named:
            order = "effect" if fit.spec.clusters is None else "each study's mean"
            self.layout.remarks.append(f"{fit.counts}, sorted by {order}")
        self.layout.remarks += _sources(fit, choices, groups)
        if numbers and named:
            self._add_columns(choices.level, summaries)

    def draw(self, ax: Axes | None, part: IntervalRows) -> Axes:
        ax = part.frame(ax, self.studies.fitted.tolist())
        label_axis(ax.xaxis, part.scale)
        self._draw_studies(ax, part)
        if self.fit.is_mean_only:
            ax.axvline(self.fit.beta.iloc[0], color=BLUE, linewidth=0.8, linestyle=":", zorder=0.5)
        for y in self._places(Kind.MEAN, part):
            self._draw_diamond(ax, part, y, "mean", BLUE)
        for y in self._places(Kind.GROUP, part):
            self._draw_diamond(ax, part, y, "group", PALE_BLUE)
        for y in self._places(Kind.PREDICTION, part):
            part.bars(ax, [y], "prediction", color=ORANGE, linewidth=3)
        if not part.named:
            rows = [y for y, row in enumerate(self.rows) if row.label and row.study is None]
            printed = self._printed() if self.numbers else [""] * len(self.rows)
            part.name_rows(ax, {y: printed[y] for y in rows})
        return ax

    def _places(self, kind: Kind, part: IntervalRows) -> list[int]:
        return [y for y in part.shown if self.rows[y].kind is kind]

    def _printed(self) -> list[str]:
        """The range of a new study has no estimate of its own."""
        return [
            text.partition(" ")[2] if row.kind is Kind.PREDICTION else text
            for row, text in zip(self.rows, self.layout.intervals(), strict=True)
        ]

    def _add_columns(self, level: float, summaries: bool) -> None:
        def beside(cells: list[str]) -> list[str]:
            return ["" if row.study is None else cells[row.study] for row in self.rows]

        layout = self.layout
        layout.columns[interval_heading(level)] = self._printed()
        if not self.fit.is_mean_only:
            layout.columns["Fitted"] = beside(list(map(layout.printed, self.studies.fitted)))
        layout.columns["Weight"] = beside(self.studies.printed_weight.tolist())
        raw = printed_summaries(self.fit.studies.summaries if summaries else None)
        layout.leading = {name.replace(": ", "\n"): beside(cells) for name, cells in raw.items()}

    def _draw_studies(self, ax: Axes, part: IntervalRows) -> None:
        y, named = self._places(Kind.STUDY, part), part.named
        studies = self.studies.iloc[[self.rows[place].study for place in y]]
        marks = {"linewidths": 0, "rasterized": len(y) > MOST_VECTOR_MARKS, "zorder": 3}
        font = float(ax.get_yticklabels()[0].get_fontsize()) if named else 0.0
        shares = np.maximum(studies.weight / self.studies.weight.max(), 0.06)
        part.bars(ax, y, "intervals", **({} if named else {"color": PALE_BLUE, "linewidth": 1.2}))
        areas = font**2 * shares if named else 2.0
        observed = ax.scatter(studies.effect, y, areas, INK, marker="s", gid="studies", **marks)  # type: ignore[arg-type]
        if not self.fit.is_mean_only:
            area = 0.45 * font**2 if named else 2.0
            fitted = ax.scatter(studies.fitted, y, area, "none", marker="D", gid="fitted", **marks)  # type: ignore[arg-type]
            observed.set_zorder(3 if named else 4)
            # The diamonds are hollow, so that they hide no observed effect.
            fitted.set(edgecolor=ORANGE, linewidth=1.2 if named else 0.5)
            add_legend(ax, {"Observed": observed, "Fitted": fitted})

    def _draw_diamond(self, ax: Axes, part: IntervalRows, y: int, gid: str, colour: str) -> None:
        mean = part.estimate[y]
        left, right = np.clip([part.lower[y], part.upper[y]], *ax.get_xlim())
        part.bars(ax, [y], f"{gid} interval", color=BLUE, linewidth=0.5, zorder=0.9)
        corners = y + 0.38 * self.step * np.array([0, -1, 0, 1])
        ax.fill([left, mean, right, mean], corners, fc=colour, ec=BLUE, linewidth=0.6, gid=gid)


def _sources(fit: Analysis, choices: Choices, groups: Subgroups | None) -> list[str]:
    """Which fit each part rests on, if they do not all rest on the user's."""
    own, other = fit_name(fit.estimator), other_fit(fit, choices.statistic)
    parts = {"Weights": own, "mean" if fit.is_mean_only else "fitted values": own}
    if fit.is_mean_only:
        parts["mean's intervals"] = other or own
    if groups is not None:
        parts["groups"] = groups.table.columns.name or own
        parts["their test"] = other_fit(fit, groups.test.name) or own
    by_fit = {name: [part for part in parts if parts[part] == name] for name in parts.values()}
    lines = [f"{capitalised(', '.join(names))}: {name}" for name, names in by_fit.items()]
    return lines if other or len(lines) > 1 else []


def _spaced(rows: list[Row], step: int) -> list[Row]:
    """With blank rows around each that is not a study, so that it takes `step` of them."""
    before, after = [Row()] * (step // 2), [Row()] * ((step - 1) // 2)
    return [
        each
        for row in rows
        for each in ([row] if row.kind is Kind.STUDY else [*before, row, *after])
    ]

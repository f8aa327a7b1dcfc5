"""The orchard plot (Nakagawa et al. 2021)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxmeta.analysis.display import percent
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.refitting import redesigned
from jaxmeta.analysis.review.subgroups import Subgroups, subgroups
from jaxmeta.analysis.review.variables import design_rows, factors_of, moderators_of
from jaxmeta.data.names import find_name
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.bubble import fitted_at, held_values, remarks_on
from jaxmeta.report.drawing.canvas import BLUE, GREY, ORANGE, add_legend, prepared, study_marks
from jaxmeta.report.drawing.effect_axis import label_axis
from jaxmeta.report.drawing.interval_rows import REACH, IntervalRows, interval_heading

PLOT_INCHES, MARGIN_INCHES, LEAST_ROW_INCHES, ROWS_INCHES = 1.2, 1.3, 0.3, 4.5
TALLEST_ROW_INCHES = 1.6
GOLDEN, BINS = (5**0.5 - 1) / 2, 12


def orchard(
    fit: Fit | Analysis,
    moderator: str | None = None,
    ax: Axes | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    statistic: str | None = None,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
) -> Axes:
    """Each level's mean, confidence interval and prediction interval, over its effects.

    Areas follow the precision, 1/se. The other arguments are as for `bubble`.

    Args:
        moderator: A factor of the model or, after a fit without moderators, a column of subgroups.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.orchard(fit, "alloc").get_xlabel()
        'Risk ratio (log scale)'
    """
    choices = Choices(level, statistic, draws=draws, seed=seed)
    return draw_orchard(analysis_of(fit), moderator, choices, ax, at)


def draw_orchard(
    fit: Analysis,
    moderator: str | None,
    choices: Choices,
    ax: Axes | None = None,
    at: Mapping[str, Any] | None = None,
    groups: Subgroups | None = None,
) -> Axes:
    """Each of the `groups` gets a row above that of the mean."""
    if fit.is_mean_only and moderator is not None:
        groups, moderator = subgroups(fit, moderator, "common", choices), None
    moderators, name = moderators_of(fit), _chosen(moderator, factors_of(fit))
    values = moderators.pop(name) if name else pd.Series("All effects", range(len(fit.labels)))
    held, levels = held_values(moderators, at, name), pd.Categorical(values)
    labels = list(levels.categories)
    settings = {**held, name: labels} if name else held
    found = fitted_at(fit, design_rows(fit, settings), settings, choices).set_axis(labels)
    members = [levels.codes == code for code in range(len(labels))]
    if groups is not None:
        found = pd.concat([_of_groups(fit, groups, choices), found])
        members = [*(groups._groups.codes == j for j in range(len(groups.table))), *members]

    y, precision = fit.studies.y, fit.studies.v**-0.5
    layout = _layout(fit, found, members, choices.level)
    layout.remarks += remarks_on(fit, held, choices.statistic)
    height = np.clip(ROWS_INCHES / len(found), LEAST_ROW_INCHES, TALLEST_ROW_INCHES) * len(found)
    ax = prepared(ax, (layout.size()[0] + PLOT_INCHES, MARGIN_INCHES + height))
    spread = found.filter(like="prediction").to_numpy()
    near = spread[np.abs(spread - y.mean()) < REACH * np.ptp(y)]
    layout.frame(ax, [*y, *near])
    label_axis(ax.xaxis, layout.scale)
    shown = np.concatenate([np.flatnonzero(own) for own in members])
    places = np.concatenate([row + _swarm(y[own]) for row, own in enumerate(members)])
    study_marks(ax, y[shown], places, precision[shown] / precision.max(), GREY)
    _draw_means(ax, layout, found, percent(choices.level))
    return ax


def _chosen(moderator: str | None, factors: list[str]) -> str:
    """Empty if there is no factor."""
    if moderator is None and len(factors) > 1:
        raise InputError(f"An orchard plot shows one factor. Choose one of {some(factors)}.")
    if moderator is not None and not factors:
        raise InputError("This fit has no factor among its moderators. Add it, or use bubble.")
    return "".join(factors) if moderator is None else find_name(moderator, factors, "factor")


def _of_groups(fit: Analysis, groups: Subgroups, choices: Choices) -> pd.DataFrame:
    """Levels that were fitted alone have no prediction intervals here."""
    levels = groups.table.index
    if groups.tau2 == "separate":
        return groups.table[["estimate", "lower", "upper"]]
    rows = np.eye(len(levels))
    model = redesigned(fit, rows[groups._groups.codes], tuple(levels))
    return fitted_at(model, rows, {}, choices).set_axis(levels)


def _layout(
    fit: Analysis, found: pd.DataFrame, members: list[np.ndarray], level: float
) -> IntervalRows:
    layout = IntervalRows.of(found, list(found.index), fit.studies.scale)
    layout.named = True
    layout.columns[interval_heading(level)] = layout.intervals()
    if fit.spec.clusters is not None:
        layout.columns["Effects"] = [f"{own.sum():,}" for own in members]
    layout.columns["Studies"] = [f"{len(set(fit.clusters.codes[own])):,}" for own in members]
    return layout


def _swarm(effects: np.ndarray) -> np.ndarray:
    """Even offsets that are wide where the effects crowd, and the same each time."""
    counts, edges = np.histogram(effects, BINS)
    crowding = np.interp(effects, (edges[1:] + edges[:-1]) / 2, counts) / counts.max()
    ranks = effects.argsort().argsort()
    return 0.8 * np.sqrt(crowding) * ((0.5 + GOLDEN * ranks) % 1 - 0.5)


def _draw_means(ax: Axes, layout: IntervalRows, found: pd.DataFrame, level: str) -> None:
    rows = layout.shown
    means = ax.plot(found.estimate, rows, "wo", ms=7, mec=BLUE, mew=1.6, zorder=5, gid="fitted")
    entries: dict[str, Artist] = {
        "Mean": means[0],
        f"{level} confidence": layout.bars(
            ax, rows, "confidence", color=BLUE, linewidth=4, zorder=4
        ),
    }
    if "prediction_lower" in found:
        ends = found.assign(lower=found.prediction_lower, upper=found.prediction_upper)
        entries[f"{level} prediction"] = IntervalRows.of(ends, layout.labels, layout.scale).bars(
            ax, rows, "prediction", color=ORANGE, linewidth=1.6, zorder=3
        )
    add_legend(ax, entries, columns=3)

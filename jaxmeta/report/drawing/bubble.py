"""The bubble plot."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxmeta.analysis.display import fit_name, percent
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.prediction import predictions
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.layout import other_fit
from jaxmeta.analysis.review.variables import design_rows, is_categorical, moderators_of, typical
from jaxmeta.data.names import find_name, match_name
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.canvas import (
    BLUE,
    FONT_SIZE,
    GREY,
    LITERAL,
    ORANGE,
    PALE_BLUE,
    add_legend,
    add_remarks,
    prepared,
    shortened,
    shortened_among,
    shortened_apart,
    study_marks,
)
from jaxmeta.report.drawing.effect_axis import label_axis
from jaxmeta.report.drawing.forest import study_intervals
from jaxmeta.report.drawing.subject import predicts_spread

# Each point of a band inverts a test, and some statistics simulate anew for each.
POINTS, SIMULATED_POINTS = 61, 17
LINE_CHARACTERS = 72
# A band is cut off at this many times the studies' spread beyond them.
REACH = 1.5


def bubble(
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
    """Effects against a moderator, with the fitted mean and its confidence and prediction bands.

    The discs are the observed effects, not adjusted to `at`, and their areas follow the weights.
    Where each outcome has its own variance, there is a prediction band only if the outcome is a
    moderator. The other arguments are as for `forest`.

    Args:
        moderator: A column, however the model transforms it. It may be left out if there is one.
        at: The other moderators' values; by default their lower median or commonest level. The
            title states them.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.bubble(regression, statistic="wald").get_xlabel()
        'ablat'
    """
    fit = analysis_of(fit)
    moderators = moderators_of(fit)
    name = _chosen(moderator, list(moderators))
    values = moderators.pop(name)
    held = held_values(moderators, at, name)
    simulates = fit.statistic(statistic)[1].simulates
    grid, rows = _grid(fit, name, values, held, SIMULATED_POINTS if simulates else POINTS)
    found = fitted_at(
        fit, rows, {**held, name: grid}, Choices(level, statistic, draws=draws, seed=seed)
    )

    ax = prepared(ax)
    studies, scale = fit.study_table(), fit.studies.scale
    low, high = _view(study_intervals(fit, level), found.drop(columns="se"))
    found = found.clip(low - (high - low), high + (high - low))  # infinity cannot be drawn
    if is_categorical(values):
        x, artists = _spread_within_levels(values), _draw_levels(ax, grid, found)
    else:
        x, artists = values.to_numpy(), _draw_bands(ax, grid, found)
        if values.nunique() == 2:
            ax.set_xticks(values.unique())
    study_marks(ax, x, studies.effect, (studies.weight / studies.weight.max()).to_numpy())
    ax.set_ylim(low, high)
    if scale.has_null and low < 0 < high:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=1.5, gid="null")
    label_axis(ax.yaxis, scale)
    ax.set_xlabel(shortened(name, LINE_CHARACTERS), fontsize=FONT_SIZE + 1, **LITERAL)
    add_remarks(ax, remarks_on(fit, held, statistic))
    names = ["Fitted mean", f"{percent(level)} confidence", f"{percent(level)} prediction"]
    if (
        "prediction_lower" in found
        and not found.filter(like="prediction").stack().between(low, high).any()
    ):
        names[-1] += " (off the axis)"
    add_legend(ax, dict(zip(names, artists, strict=False)), columns=3)
    return ax


def fitted_at(
    fit: Analysis, rows: np.ndarray, shown: dict[str, Any], choices: Choices
) -> pd.DataFrame:
    """Predictions at these rows of X, which have the moderators `shown`."""
    # Outcomes with their own variances have a prediction band only if the plot says which one.
    outcomes = fit.spec.variance_moderators
    unknown = {
        key: levels[0] for key, levels in outcomes.items() if not _is_known(key, levels, shown)
    }
    found = pd.DataFrame(vars(predictions(fit, rows, choices, shown | unknown)))
    found["estimate"] = rows @ fit.beta.to_numpy()  # even if the statistic rests on another fit
    if unknown or not predicts_spread(fit, choices.statistic):
        return found.drop(columns=["prediction_lower", "prediction_upper"])
    return found


def remarks_on(fit: Analysis, held: dict[str, Any], statistic: str | None) -> list[str]:
    remarks = [_held_title(fit, held)] if held else []
    if basis := other_fit(fit, statistic):
        remarks.append(f"Fitted mean: {fit_name(fit.estimator)}; its intervals: {basis}")
    return remarks


def _is_known(name: str, values: Any, shown: dict[str, Any]) -> bool:
    """Whether `shown` gives this moderator only values at which the model has a variance.

    With a variance for each observed time, for example, there is none between two times.
    """
    key = match_name(name, shown)
    if key is None or not isinstance(values, pd.Categorical):
        return key is not None
    return set(map(as_text, np.atleast_1d(shown[key]))) <= set(values.categories)


def _chosen(moderator: str | None, names: list[str]) -> str:
    if not names:
        raise InputError("This fit has no moderator to plot. Fit again with one, or use forest.")
    if moderator is None and len(names) > 1:
        raise InputError(f"A bubble plot shows one moderator. Choose one of {some(names)}.")
    return names[0] if moderator is None else find_name(moderator, names, "moderator")


def held_values(others: dict[str, pd.Series], at: Any, shown: str) -> dict[str, Any]:
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must be a dict from moderators' names to values, not {at!r}.")
    held = {name: typical(values) for name, values in others.items()}
    for given, value in (at or {}).items():
        name = find_name(given, [*others, shown], "moderator")
        if name == shown:
            raise InputError(f"{name!r} is on the axis, so it cannot be held. Take it out of at.")
        if np.ndim(value):
            raise InputError(
                f"at holds {name!r} at one value, not {value!r}. Draw a plot for each."
            )
        held[name] = value
    return held


def _held_title(fit: Analysis, held: dict[str, Any]) -> str:
    moderators, settings = moderators_of(fit), []
    for name, value in held.items():
        levels = moderators[name].cat.categories if is_categorical(moderators[name]) else ()
        text = f"{value:g}" if isinstance(value, float) else shortened_among(value, levels, 30)
        settings.append(f"{shortened_among(name, moderators, 30)} = {text}")
    title = f"Fitted at {', '.join(settings)}"
    return textwrap.fill(title, LINE_CHARACTERS, max_lines=5, placeholder=" …")


def _grid(
    fit: Analysis, name: str, values: pd.Series, held: dict[str, Any], points: int
) -> tuple[Any, np.ndarray]:
    if is_categorical(values):
        levels = list(values.cat.categories)
        return levels, design_rows(fit, {**held, name: levels})
    # Quantiles add points where the studies crowd, which is where a logarithm bends most.
    observed = np.unique(np.quantile(values, np.linspace(0, 1, points // 2), method="nearest"))
    grid = np.union1d(np.linspace(values.min(), values.max(), points), observed)
    try:
        return grid, design_rows(fit, {**held, name: grid})
    except InputError:  # a transform need not be defined between the studies' values
        return observed, design_rows(fit, {**held, name: observed})


def _view(studies: pd.DataFrame, found: pd.DataFrame) -> tuple[float, float]:
    core = np.append(studies.effect, found.estimate)
    span = np.ptp(core) + (studies.upper - studies.lower).median()
    shown = np.clip(np.append(core, found), core.min() - REACH * span, core.max() + REACH * span)
    margin = 0.06 * np.ptp(shown)
    return shown.min() - margin, shown.max() + margin


def _draw_bands(ax: Axes, grid: np.ndarray, found: pd.DataFrame) -> list[Artist]:
    artists: list[Artist] = [
        *ax.plot(grid, found.estimate, color=BLUE, linewidth=1.8, zorder=3, gid="fitted"),
        ax.fill_between(
            grid, found.lower, found.upper, color=PALE_BLUE, linewidth=0, gid="confidence"
        ),
    ]
    if "prediction_lower" in found:
        edges = found[["prediction_lower", "prediction_upper"]].to_numpy()
        artists.append(ax.plot(grid, edges, "--", color=ORANGE, linewidth=1.2, gid="prediction")[0])
    return artists


def _draw_levels(ax: Axes, levels: list[str], found: pd.DataFrame) -> list[Artist]:
    x = np.arange(len(levels))
    left, right = x - 0.36, x + 0.36
    boxes = ax.bar(
        x, found.upper - found.lower, 0.72, found.lower, color=PALE_BLUE, gid="confidence"
    )
    artists: list[Artist] = [
        ax.hlines(found.estimate, left, right, BLUE, linewidth=1.8, zorder=3, gid="fitted"),
        boxes[0],
    ]
    if "prediction_lower" in found:
        edges = np.append(found.prediction_lower, found.prediction_upper)
        ends = np.tile(left, 2), np.tile(right, 2)
        artists.append(ax.hlines(edges, *ends, ORANGE, "dashed", linewidth=1.2, gid="prediction"))
    _name_levels(ax, levels)
    ax.set_xlim(-0.6, len(levels) - 0.4)
    return artists


def _name_levels(ax: Axes, levels: list[str]) -> None:
    """Wrapped below each level, or turned on end if there is too little room for that."""
    x, room = range(len(levels)), LINE_CHARACTERS // len(levels) - 1
    if room >= 10 or max(map(len, levels)) <= room:
        names = [textwrap.fill(name, room) for name in shortened_apart(levels, 2 * room)]
        ax.set_xticks(x, names, **LITERAL)
    else:
        # A name that had to stay long is wrapped, or it would leave no room for the plot.
        names = [textwrap.fill(name, 30) for name in shortened_apart(levels, 24)]
        ax.set_xticks(x, names, rotation=90, fontsize=min(FONT_SIZE, 340 / len(levels)), **LITERAL)


def _spread_within_levels(values: pd.Series) -> np.ndarray:
    """Side by side in the table's order, so that the plot is the same each time."""
    codes = values.cat.codes
    within = codes.groupby(codes)
    return (codes + 0.6 * ((within.cumcount() + 0.5) / within.transform("size") - 0.5)).to_numpy()

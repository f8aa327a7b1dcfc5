"""The funnel plot."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxmeta.analysis.display import percent
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.trim_and_fill import TrimAndFill, trim_and_fill
from jaxmeta.data.scales import Scale
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.canvas import (
    BLUE,
    FONT_SIZE,
    INK,
    ORANGE,
    PALE_BLUE,
    add_legend,
    prepared,
    study_marks,
)
from jaxmeta.report.drawing.effect_axis import label_axis
from jaxmeta.report.drawing.subject import check_result, normal_cutoff

# Two-sided p-values, each with the shade of the studies that fall below it.
CONTOURS = {0.10: "#c3c9d1", 0.05: "#dde1e6", 0.01: "#f0f2f4"}


def funnel(
    fit: Fit | Analysis,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    contours: bool = False,
    filled: bool | TrimAndFill[Any] = False,
) -> Axes:
    """Effects against their standard errors; with moderators, residuals.

    Residuals are not transformed back. The other arguments are as for `forest`.

    Args:
        level: The share of studies that would fall in the shaded funnel from sampling error alone.
            The dashed one adds τ̂².
        contours: Shade instead where a study's own p-value is below 0.10, 0.05 and 0.01. This is
            refused with moderators, and for proportions and single means.
        filled: Add the studies of trim and fill: True, or the result of `Fit.trim_and_fill`.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.funnel(fit, contours=True).get_ylabel()
        'Standard error (log risk ratio)'
    """
    fit, result = analysis_of(fit), None
    if contours and not has_contours(fit):
        raise InputError(
            "Significance contours need effects for which 0 means none, and a fit without "
            "moderators. Leave them out."
        )
    if isinstance(filled, TrimAndFill):
        check_result(fit, filled, "filled")
        result = filled
    elif filled:
        result = trim_and_fill(fit, Choices(level), None, lambda record: record)
    return draw_funnel(fit, ax, level, contours, result)


def has_contours(fit: Analysis) -> bool:
    return fit.is_mean_only and fit.studies.scale.has_null


def draw_funnel(
    fit: Analysis, ax: Axes | None, level: float, contours: bool, filled: TrimAndFill[Any] | None
) -> Axes:
    quantile = normal_cutoff(level)
    studies, scale = fit.study_table(), fit.studies.scale
    x, centre = studies.effect, fit.beta.iloc[0]
    if not fit.is_mean_only:
        x, centre, scale = x - studies.fitted, 0.0, Scale(f"residual {scale.name}")
    se = np.sqrt(studies.variance)
    heights = np.linspace(0, 1.08 * se.max(), 100)

    ax = prepared(ax)
    reach = quantile * heights
    look: dict[str, Any] = {"color": PALE_BLUE, "linewidth": 0}
    if contours:
        look = {"facecolor": "none", "edgecolor": BLUE, "linewidth": 0.8, "linestyle": ":"}
    sampling = ax.fill_betweenx(heights, centre - reach, centre + reach, gid="sampling", **look)
    entries: dict[str, Artist] = {f"{percent(level)} range from sampling error": sampling}
    if fit.tau2 > 0:
        reach = quantile * np.sqrt(heights**2 + fit.tau2)
        for side in (centre - reach, centre + reach):
            (line,) = ax.plot(side, heights, "--", color=ORANGE, linewidth=1.2, gid="total")
        entries["With heterogeneity"] = line
    ax.axvline(centre, color=BLUE, linewidth=1, gid="centre")
    study_marks(ax, x, se, np.full(len(x), 0.18))
    if filled is not None and filled.added:
        entries |= _draw_filled(ax, filled)
    if contours:
        entries |= _draw_contours(ax, heights[-1])
    ax.set_ylim(heights[-1], 0)
    # Standard errors are not transformed back, so name their scale if the effects are.
    of = "" if scale.back is None else f" ({scale.name})"
    ax.set_ylabel(f"Standard error{of}", fontsize=FONT_SIZE + 1)
    label_axis(ax.xaxis, scale)
    add_legend(ax, entries, columns=3 if len(entries) > 4 else 2)
    return ax


def _draw_filled(ax: Axes, filled: TrimAndFill[Any]) -> dict[str, Artist]:
    x, se = filled.studies.effect, np.sqrt(filled.studies.variance)
    area = max(54 / max(1.0, len(filled._fit.studies.y) / 20) ** 0.5, 8)
    marks = ax.scatter(x, se, area, "white", edgecolors=INK, zorder=2.6, gid="filled")
    mean = ax.axvline(filled.fit.beta.iloc[0], color=INK, lw=1, ls="-.", gid="filled centre")
    return {"Filled study": marks, "Mean after filling": mean}


def _draw_contours(ax: Axes, depth: float) -> dict[str, Artist]:
    """Each shade runs out to the edges, and covers the outer part of the one before."""
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    ax.set_xlim(ax.get_xlim())
    entries: dict[str, Artist] = {}
    for pvalue, shade in CONTOURS.items():
        reach = normal_cutoff(1 - pvalue) * depth
        far = max(reach, *np.abs(ax.get_xlim()))
        x, y = [0, reach, far, far, -far, -far, -reach], [0, depth, depth, 0, 0, depth, depth]
        (entries[f"p < {pvalue:.2f}"],) = ax.fill(x, y, shade, lw=0, zorder=0.3, gid="contour")
    return entries

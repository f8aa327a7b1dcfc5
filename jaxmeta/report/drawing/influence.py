"""The influence plot."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.review.influence import influence as influence_table
from jaxmeta.report.drawing.canvas import (
    FONT_SIZE,
    GREY,
    INK,
    LITERAL,
    MOST_VECTOR_MARKS,
    ORANGE,
    POINTS_PER_INCH,
    add_remarks,
    prepared,
    shortened_apart,
    text_width,
)
from jaxmeta.report.drawing.interval_rows import ROW_INCHES, ROWS_ON_A_SHEET

PANELS = {
    "residual": "Deleted residual",
    "cooks_distance": "Cook's distance",
    "hat": "Leverage",
    "tau2_change": "Change in τ²",
}
PANELS_INCHES, GAP = 6.0, 0.04


def influence(fit: Fit, ax: Axes | None = None) -> Axes:
    """Each study's deleted residual, Cook's distance, leverage and change in τ², side by side.

    Past 40 studies, only flagged ones are named. The arguments are as for `forest`.

    Returns:
        The Axes, whose `child_axes` are the panels.

    Examples:
        >>> len(jm.plots.influence(fit).child_axes)
        4
    """
    return draw_influence(influence_table(analysis_of(fit)), ax)


def draw_influence(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    k, names = len(table), _names(table)
    names_inches = text_width(["", *names.values()], FONT_SIZE) / POINTS_PER_INCH
    ax = prepared(ax, (PANELS_INCHES + names_inches, 0.9 + ROW_INCHES * min(k, ROWS_ON_A_SHEET)))
    margin = max(0.7, 0.015 * k)
    ax.set(xticks=[], ylim=(k - 1 + margin, -margin), frame_on=False)
    ax.set_yticks(list(names), list(names.values()), **LITERAL)
    ax.tick_params(length=0)
    if k > ROWS_ON_A_SHEET:
        add_remarks(ax, [f"{k:,} studies, in the table's order"])
    width = (1 + GAP) / len(PANELS) - GAP
    for place, (column, title) in enumerate(PANELS.items()):
        panel = prepared(ax.inset_axes((place * (width + GAP), 0, width, 1)))
        panel.set(yticks=[], ylim=ax.get_ylim())
        _draw_panel(panel, table, column)
        panel.set_xlabel(title, fontsize=FONT_SIZE + 1)
    return ax


def _draw_panel(ax: Axes, table: pd.DataFrame, column: str) -> None:
    y, colours = np.arange(len(table)), np.where(table.flagged, ORANGE, INK).tolist()
    thin, crowded = min(1.0, ROWS_ON_A_SHEET / len(y)), len(y) > MOST_VECTOR_MARKS
    ax.spines["left"].set_visible(False)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(y, 0, table[column], colours, linewidth=thin**0.5, rasterized=crowded)
    areas = np.where(table.flagged, 24, max(16 * thin, 1))
    ax.scatter(table[column], y, areas, colours, zorder=3, rasterized=crowded, gid=column)
    if (limit := table.attrs["cutoffs"].get(column)) is not None:
        for at in {limit, -limit if column == "residual" else limit}:
            ax.axvline(at, color=GREY, linewidth=1, linestyle="--", gid="cut-off")
    ax.locator_params(axis="x", nbins=3)
    ax.xaxis.set_major_formatter("{x:.3g}")


def _names(table: pd.DataFrame) -> dict[int, str]:
    """By row. In a crowd, flagged studies that are far enough apart, the most influential first."""
    rows = list(range(len(table)))
    if len(table) > ROWS_ON_A_SHEET:
        order, rows = np.argsort(-table.cooks_distance.fillna(np.inf).to_numpy()), []
        for row in order[table.flagged.to_numpy()[order]].tolist():
            if all(abs(row - other) > 0.6 * len(table) / ROWS_ON_A_SHEET for other in rows):
                rows.append(row)
    names = zip(rows, shortened_apart(table.index[rows]), strict=True)
    return {row: f"{name} *" if table.flagged.iloc[row] else name for row, name in names}

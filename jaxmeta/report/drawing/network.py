"""A network of treatments: its graph, its forest plot and its league table."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D

from jaxmeta.analysis.display import percent
from jaxmeta.network.results import Network, network_in
from jaxmeta.report.drawing.canvas import (
    BLUE,
    FONT_SIZE,
    GREY,
    INK,
    LITERAL,
    PALE_BLUE,
    POINTS_PER_INCH,
    add_legend,
    add_remarks,
    capitalised,
    prepared,
    shortened_among,
    shortened_apart,
    text_width,
)
from jaxmeta.report.drawing.effect_axis import number_format
from jaxmeta.report.drawing.interval_rows import IntervalRows, interval_heading
from jaxmeta.report.drawing.subject import predicts_spread

# With more treatments, edges have no counts, and the league table's cells have no limits.
MOST_IN_FULL = 8
NAME_LENGTH, CELL_FONT = 32, 8.0
# For an interval that lies below no effect, includes it, and lies above it.
CELL_COLOURS = ListedColormap(["#f8dcc0", "#f3f4f6", PALE_BLUE])


def network(net: Network, ax: Axes | None = None) -> Axes:
    """The treatments, joined where studies compare them. Widths and areas go by the studies.

    Args:
        net: The result of `fit_network`.
        ax: The Axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.network(net).texts[0].get_text()
        'no_contact'
    """
    net = network_in(net)
    counts, names = net.counts.to_numpy(), shortened_apart(net.treatments, NAME_LENGTH)
    n, reach = len(names), text_width(names, FONT_SIZE) / POINTS_PER_INCH + 0.3
    is_full = n <= MOST_IN_FULL
    radius = max(1.5, n / 14)
    extent = radius + reach, radius + (0.45 if is_full else reach)
    ax = prepared(ax, (2 * extent[0], 2 * extent[1]))
    ax.set(xlim=(-extent[0], extent[0]), ylim=(-extent[1], extent[1]), aspect="equal")
    ax.set_axis_off()
    angles = np.pi / 2 - 2 * np.pi * np.arange(n) / n
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    at, pairs = radius * outward, np.argwhere(np.tril(counts, -1))
    studies = counts[tuple(pairs.T)]
    widths = 0.5 + 7 * studies / max(studies.max(), 8)
    edges = LineCollection(list(at[pairs]), linewidths=widths, colors=GREY, alpha=0.7, gid="edges")
    ax.add_collection(edges)
    areas = np.maximum((400 if is_full else 200) * np.diag(counts) / counts.max(), 12)
    ax.scatter(at[:, 0], at[:, 1], s=areas, c=BLUE, edgecolors="white", zorder=3, gid="treatments")
    text = {"fontsize": FONT_SIZE, "color": INK, "va": "center", **LITERAL}
    for name, angle, (x, y) in zip(names, np.degrees(angles), outward, strict=True):
        side = "center" if is_full and abs(x) < 0.01 else "left" if x > -0.01 else "right"
        turn = 0 if is_full else angle + 180 * (side == "right")
        place = (radius + 0.22) * x, (radius + 0.22) * y
        ax.text(*place, name, ha=side, rotation=turn, rotation_mode="anchor", **text)
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none"}
    for (a, b), count in zip(pairs, studies, strict=True) if is_full else ():
        # Off centre, since diagonals cross at their middles.
        x, y = 0.58 * at[a] + 0.42 * at[b]
        ax.text(x, y, str(count), ha="center", bbox=box, **text)
    return ax


def treatments(
    net: Network, ax: Axes | None = None, *, level: float = 0.95, statistic: str | None = None
) -> Axes:
    """A forest plot of each treatment against the reference, with prediction intervals.

    The arguments are as for `network` and `Fit.confint`.

    Returns:
        The Axes.

    Examples:
        >>> print(jm.plots.treatments(net, statistic="wald").get_xlabel())
        Odds ratio (log scale)
        against no_contact
    """
    net = network_in(net)
    rows = net.summary(level, statistic).table.loc[list(net.treatments[1:])]
    rows, fit = rows.sort_values("estimate"), net._record
    layout = IntervalRows.of(rows, list(rows.index), fit.studies.scale)
    layout.columns[interval_heading(level)] = layout.intervals()
    layout.columns["Direct studies"] = list(map(str, net.counts[net.reference][rows.index]))
    width, height = layout.size()
    ax = prepared(ax, (width, height + 0.4))
    layout.draw(ax, f"\nagainst {shortened_among(net.reference, net.treatments)}")
    if not predicts_spread(fit, statistic):
        return ax
    ends = rows[["prediction_lower", "prediction_upper"]].to_numpy().T
    low, high = ax.get_xlim()
    # Widen the axis for the predictions, but not so far that the confidence intervals vanish.
    room = high - low
    ax.set_xlim(np.clip(ends.min(), low - room, low), np.clip(ends.max(), high, high + room))
    ax.hlines(range(len(rows)), *ends, color=PALE_BLUE, linewidth=6, zorder=0.4, gid="predictions")
    band = Line2D([], [], color=PALE_BLUE, linewidth=6)
    add_legend(ax, {f"{percent(level)} prediction interval": band})
    return ax


def league(
    net: Network, ax: Axes | None = None, *, level: float = 0.95, statistic: str | None = None
) -> Axes:
    """Each row's treatment against each column's, shaded if the interval excludes no effect.

    The arguments are as for `network` and `Fit.confint`.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.league(net, statistic="wald").get_yticklabels()[0].get_text()
        'no_contact'
    """
    net = network_in(net)
    table, names = net.league(level, statistic), shortened_apart(net.treatments, NAME_LENGTH)
    n, scale = len(names), net._record.studies.scale
    printed = number_format(scale, table.lower, table.upper)
    cells = [
        printed(at) + f"\n[{printed(low)}, {printed(high)}]" * (n <= MOST_IN_FULL)
        for at, low, high in table[["estimate", "lower", "upper"]].to_numpy()
    ]
    width = (text_width(cells, CELL_FONT) + CELL_FONT * 0.7) / POINTS_PER_INCH
    height = 0.42 if n <= MOST_IN_FULL else 0.22
    longest = text_width(names, FONT_SIZE) / POINTS_PER_INCH
    is_turned = longest > width
    size = max(n * width, 2.8) + longest + 0.4, n * height + longest * is_turned + 0.7
    ax = prepared(ax, size)
    sides, places = np.full((n, n), np.nan), np.nonzero(1 - np.eye(n))
    sides[places] = (table.lower > 0).astype(int) - (table.upper < 0)
    ax.pcolormesh(range(n), range(n), sides, cmap=CELL_COLOURS, clim=(-1, 1), edgecolors="white")
    for row, column, cell in zip(*places, cells, strict=True):
        text = ax.text(column, row, cell, ha="center", va="center", fontsize=CELL_FONT, color=INK)
        text.set_in_layout(False)
    ax.set_xticks(range(n), names, rotation=90 * is_turned, **LITERAL)
    ax.set_yticks(range(n), names, **LITERAL)
    ax.set_ylim(n - 0.5, -0.5)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    limits = f" [{percent(level)} CI]" * (n <= MOST_IN_FULL)
    add_remarks(ax, [f"{capitalised(scale.natural_name)}{limits}, row against column"])
    return ax

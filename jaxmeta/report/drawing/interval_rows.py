"""Intervals one above another, named on the left and printed on the right."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from jaxmeta.analysis.display import percent
from jaxmeta.data.scales import Scale
from jaxmeta.report.drawing.canvas import (
    BLUE,
    FONT_SIZE,
    GREY,
    INK,
    LITERAL,
    MOST_VECTOR_MARKS,
    PLOT_SIZE,
    POINTS_PER_INCH,
    add_remarks,
    prepared,
    shortened_apart,
    text_width,
)
from jaxmeta.report.drawing.effect_axis import label_axis, number_format

MOST_NAMED_ROWS, ROWS_ON_A_SHEET, NEAR_ROWS = 150, 40, 6
ROW_INCHES, MARGIN_INCHES, PLOT_INCHES = 0.22, 1.0, 3.9
COLUMN_GAP, INDENT = 1.4, 0.9  # in units of the font size
BOLDER = 1.16  # bold text's width over that of plain
# A limit further than this many typical ranges from the rest ends in an arrow.
REACH = 2.0


@dataclass
class IntervalRows:
    """Row i lies at y = i, from the top. A row of NaN is empty."""

    labels: Sequence[str]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: Scale
    named: bool = True
    columns: dict[str, list[str]] = field(default_factory=dict)
    leading: dict[str, list[str]] = field(default_factory=dict)  # columns beside the names
    bold: set[int] = field(default_factory=set)
    headings: set[int] = field(default_factory=set)
    indents: Sequence[int] = ()
    remarks: list[str] = field(default_factory=list)  # lines above the plot
    window: range | None = None  # the rows to draw, if not all

    @classmethod
    def of(cls, rows: pd.DataFrame, labels: Sequence[str], scale: Scale) -> "IntervalRows":
        estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy(float).T
        return cls(labels, estimate, lower, upper, scale, len(rows) <= MOST_NAMED_ROWS)

    @cached_property
    def names(self) -> list[str]:
        return shortened_apart(self.labels)

    @property
    def shown(self) -> range:
        return self.window or range(len(self.labels))

    def parts(self, paged: bool) -> list["IntervalRows"]:
        """Itself, or equal parts on one scale that each fit a sheet of paper."""
        count = len(self.labels)
        sheets = -(-count // ROWS_ON_A_SHEET) if paged and self.named else 1
        starts = [sheet * count // sheets for sheet in range(sheets)]
        for j in range(1, sheets):  # at a heading, if one is near
            near = range(starts[j] - NEAR_ROWS, starts[j] + NEAR_ROWS)
            breaks = [y for y in near if y in self.headings and y - 1 not in self.headings]
            starts[j] = min(breaks, key=lambda y: abs(y - starts[j]), default=starts[j])
        return [replace(self, window=range(*ends)) for ends in pairwise([*starts, count])]

    @property
    def printed(self) -> Callable[[float], str]:
        return number_format(self.scale, self.lower, self.upper)

    def intervals(self) -> list[str]:
        printed = self.printed
        return [
            "" if np.isnan(at) else f"{printed(at)} [{printed(low)}, {printed(high)}]"
            for at, low, high in zip(self.estimate, self.lower, self.upper, strict=True)
        ]

    def size(self) -> tuple[float, float]:
        """Inches that leave room for the text."""
        if not self.named:
            return PLOT_SIZE[0], 6.0
        points = self._left_width(FONT_SIZE) + sum(_widths(self.columns, FONT_SIZE))
        height = MARGIN_INCHES + ROW_INCHES * (len(self.shown) + 1)
        return PLOT_INCHES + points / POINTS_PER_INCH, height

    def draw(self, ax: Axes | None, suffix: str) -> Axes:
        """Every row alike, as a dot on a line. `suffix` ends the axis's label."""
        ax = self.frame(ax)
        self.bars(ax, self.shown, "intervals", color=BLUE, linewidth=1.6 if self.named else 0.3)
        y, size = np.array(self.shown), 5 if self.named else 1
        ax.plot(self.estimate[y], y, "o", color=INK, markersize=size, gid="estimates")
        label_axis(ax.xaxis, self.scale, suffix)
        return ax

    def frame(self, ax: Axes | None, also: Sequence[float] = ()) -> Axes:
        """The Axes with their limits, names and numbers. `also` are further values to show."""
        ax = prepared(ax, self.size())
        rows, count = self.shown, len(self.shown)
        margin = 0.7 if self.named else 0.02 * count
        ax.set(xlim=self._view(also), ylim=(rows[-1] + margin, rows[0] - margin), yticks=[])
        ax.spines["left"].set_visible(False)
        if self.scale.has_null and ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
            ax.axvline(0, color=GREY, linewidth=0.8, zorder=0.5, gid="null")
        if self.named:
            height = ax.bbox.height / ax.figure.dpi * POINTS_PER_INCH
            size = float(np.clip(0.95 * height / count, 1, FONT_SIZE))
            self._print_names(ax, size)
            _print_columns(ax, self.columns, rows, size, edge=1)
            _print_columns(ax, self.leading, rows, size, edge=0)
        add_remarks(ax, self.remarks)
        return ax

    def name_rows(self, ax: Axes, numbers: Mapping[int, str]) -> None:
        """Names for a few rows where there are too many to name, each with its numbers."""
        few = shortened_apart([self.labels[y] for y in numbers])
        names = [
            f"{name}  {text}".strip() for name, text in zip(few, numbers.values(), strict=True)
        ]
        ax.set_yticks(list(numbers), names, **LITERAL)
        ax.tick_params(axis="y", length=0)

    def bars(self, ax: Axes, rows: Sequence[int], gid: str, **style: Any) -> Artist:
        """The intervals of `rows`, with an arrow wherever one runs out of view."""
        y = np.array(rows, int)
        y = y[~np.isnan(self.estimate[y])]
        left, right = ax.get_xlim()
        style = {"color": INK, "linewidth": 1.1, **style}
        for beyond, edge, arrow in (
            (self.lower[y] < left, left, "<"),
            (self.upper[y] > right, right, ">"),
        ):
            if beyond.any():
                marks = (np.full(beyond.sum(), edge), y[beyond], arrow)
                ax.plot(*marks, color=style["color"], markersize=5, clip_on=False, gid="beyond")
        ends = np.clip([self.lower[y], self.upper[y]], left, right)
        return ax.hlines(y, *ends, gid=gid, rasterized=len(y) > MOST_VECTOR_MARKS, **style)

    def _view(self, also: Sequence[float]) -> tuple[float, float]:
        """Every estimate, and each limit that would not squeeze the others flat."""
        lower, upper, centres = (
            values[np.isfinite(values)]
            for values in (self.lower, self.upper, np.append(self.estimate, also))
        )
        typical = [np.median(limits) for limits in (lower, upper) if len(limits)]
        core = np.append(centres, typical) if len(centres) else np.zeros(1)
        span = np.ptp(core) or max(abs(core[0]), 1.0)
        wanted = np.concatenate([core, lower, upper, [0.0] if self.scale.has_null else []])
        near = wanted[(wanted >= core.min() - REACH * span) & (wanted <= core.max() + REACH * span)]
        margin = 0.05 * (np.ptp(near) or span)
        return near.min() - margin, near.max() + margin

    def _left_width(self, size: float) -> float:
        """Of the names and the columns beside them. A name with no cells may run across those."""
        cells = [any(row) for row in zip(*self.leading.values(), strict=True)]
        beside, widths = sum(_widths(self.leading, size)), []
        for y, name in enumerate(self.names):
            width = text_width([name], size) * (BOLDER if y in self.bold else 1)
            widths.append(width + self._indent(y, size) + (beside if cells and cells[y] else 0))
        return max(widths) + size

    def _indent(self, y: int, size: float) -> float:
        return INDENT * size * self.indents[y] if self.indents else 0.0

    def _print_names(self, ax: Axes, size: float) -> None:
        names = [self.names[y] for y in self.shown]
        ax.set_yticks(self.shown, names, ha="left", **LITERAL)
        ax.tick_params(axis="y", length=0, pad=self._left_width(size), labelsize=size)
        for y, text in zip(self.shown, ax.get_yticklabels(), strict=True):
            inches = self._indent(y, size) / POINTS_PER_INCH
            shift = ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
            text.set(transform=text.get_transform() + shift)
            text.set(fontweight="bold" if y in self.bold else "normal")


def interval_heading(level: float | None) -> str:
    return f"Estimate [{percent(level)} CI]" if level else "Estimate [CI]"


def _widths(columns: Mapping[str, list[str]], size: float) -> list[float]:
    return [COLUMN_GAP * size + text_width([head, *cells], size) for head, cells in columns.items()]


def _print_columns(
    ax: Axes, columns: Mapping[str, list[str]], rows: range, size: float, edge: int
) -> None:
    """Right-aligned, outside the Axes' left edge (0) or its right one (1)."""
    widths = _widths(columns, size)
    offsets = np.cumsum(widths) - (0 if edge else sum(widths) + size)
    for offset, (heading, cells) in zip(offsets, columns.items(), strict=True):
        for y, text in [(ax.get_ylim()[1], heading), *((y, cells[y]) for y in rows if cells[y])]:
            ax.annotate(
                text,
                (edge, y),
                (offset, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                ha="right",
                va="bottom" if y < rows[0] else "center_baseline",
                fontsize=size,
                fontstyle="italic" if y < rows[0] else "normal",
                annotation_clip=False,
                **LITERAL,
            )

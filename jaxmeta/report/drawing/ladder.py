"""Intervals one above another, named on the left and printed on the right."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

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
    prepared,
    shortened,
    text_width,
)
from jaxmeta.report.drawing.effect_axis import has_null, label_axis, number_format

MOST_NAMED_ROWS = 150
ROW_INCHES, MARGIN_INCHES, PLOT_INCHES = 0.22, 1.0, 3.9
COLUMN_GAP = 1.4  # in units of the font size
# A limit further than this many typical ranges from the rest ends in an arrow.
REACH = 2.0


@dataclass
class Ladder:
    """Row i lies at y = i, from the top. A row of NaN is empty."""

    labels: Sequence[str]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: Scale
    named: bool = True
    columns: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: pd.DataFrame, labels: Sequence[str], scale: Scale) -> "Ladder":
        estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy(float).T
        return cls(labels, estimate, lower, upper, scale, len(rows) <= MOST_NAMED_ROWS)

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
        points = text_width([shortened(label) for label in self.labels], FONT_SIZE)
        points += sum(self._column_widths(FONT_SIZE))
        height = MARGIN_INCHES + ROW_INCHES * (len(self.labels) + 1)
        return PLOT_INCHES + points / POINTS_PER_INCH, height

    def draw(self, ax: Axes | None, suffix: str) -> Axes:
        """Every row alike, as a dot on a line. `suffix` ends the axis's label."""
        ax = self.frame(ax)
        self.bars(ax, slice(None), "intervals", color=BLUE, linewidth=1.6 if self.named else 0.3)
        y, size = np.arange(len(self.labels)), 5 if self.named else 1
        ax.plot(self.estimate, y, "o", color=INK, markersize=size, gid="estimates")
        label_axis(ax.xaxis, self.scale, suffix)
        return ax

    def frame(self, ax: Axes | None, also: Sequence[float] = ()) -> Axes:
        """The Axes with their limits, names and numbers. `also` are further values to show."""
        ax = prepared(ax, self.size())
        count = len(self.labels)
        margin = 0.7 if self.named else 0.02 * count
        ax.set(xlim=self._view(also), ylim=(count - 1 + margin, -margin), yticks=[])
        ax.spines["left"].set_visible(False)
        if has_null(self.scale) and ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
            ax.axvline(0, color=GREY, linewidth=0.8, zorder=0.5, gid="null")
        if self.named:
            height = ax.bbox.height / ax.figure.dpi * POINTS_PER_INCH
            size = float(np.clip(0.95 * height / count, 1, FONT_SIZE))
            ax.set_yticks(range(count), [shortened(label) for label in self.labels], **LITERAL)
            ax.tick_params(axis="y", length=0, pad=7, labelsize=size)
            self._print_columns(ax, size)
        return ax

    def bars(self, ax: Axes, rows: Any, gid: str, **style: Any) -> LineCollection:
        """The intervals of `rows`, with an arrow wherever one runs out of view."""
        y = np.arange(len(self.labels))[rows]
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
        wanted = np.concatenate([core, lower, upper, [0.0] if has_null(self.scale) else []])
        near = wanted[(wanted >= core.min() - REACH * span) & (wanted <= core.max() + REACH * span)]
        margin = 0.05 * (np.ptp(near) or span)
        return near.min() - margin, near.max() + margin

    def _column_widths(self, size: float) -> list[float]:
        return [
            COLUMN_GAP * size + text_width([heading, *cells], size)
            for heading, cells in self.columns.items()
        ]

    def _print_columns(self, ax: Axes, size: float) -> None:
        offsets = np.cumsum(self._column_widths(size))
        for offset, (heading, cells) in zip(offsets, self.columns.items(), strict=True):
            for y, text in [(ax.get_ylim()[1], heading), *enumerate(cells)]:
                ax.annotate(
                    text,
                    (1, y),
                    (offset, 0),
                    xycoords=ax.get_yaxis_transform(),
                    textcoords="offset points",
                    ha="right",
                    va="bottom" if y < 0 else "center_baseline",
                    fontsize=size,
                    fontstyle="italic" if y < 0 else "normal",
                    annotation_clip=False,
                    **LITERAL,
                )

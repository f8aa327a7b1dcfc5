"""The paper's figures of coverage, drawn from simulation tables."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from jaxmeta.analysis.display import method_title
from jaxmeta.report.drawing.canvas import new_figure
from jaxmeta.report.drawing.simulation import simulation
from jaxmeta.report.saving import own_plot_settings, rendered

DPI = 110
MAIN = ("plr", "dl", "double-resampling", "skovgaard")
OTHERS = ("plr", "wald", "lr", "bartlett")
# The supplement gives each design one figure for K up to this, and one for the rest.
SPLIT_K = 30


class _Layout(NamedTuple):
    title: str
    symbol: str
    first_supplement: int
    overview: int | None = None  # the figure in the main text, with the K and variances it fixes
    ks: tuple[int, ...] = ()
    values: tuple[float, ...] = ()


LAYOUTS = {
    "brockwell-gordon": _Layout("Brockwell–Gordon design", "τ²", 4, 1, (10, 20), (0.03, 0.07)),
    "smd": _Layout("Standardized mean differences", "φ", 6, 2, (10, 35), (0.25, 2.0)),
    "log-odds-moderate": _Layout("Log odds ratios, moderate effects", "v₂", 8),
    "log-odds-large": _Layout("Log odds ratios, larger effects", "v₂", 10),
}


class _Panel(NamedTuple):
    title: str
    rows: pd.DataFrame
    x: str


def paper_figures(design: str, table: pd.DataFrame) -> Iterator[tuple[int, bytes, pd.DataFrame]]:
    """The number, the PNG and the rows of each of the paper's figures for this design."""
    layout, ks = LAYOUTS[design], sorted(set(table.k))

    def at_k(k: int, methods: Sequence[str]) -> _Panel:
        return _Panel(
            f"K = {k}", table[(table.k == k) & table.method.isin(methods)], "heterogeneity"
        )

    def at_value(value: float) -> _Panel:
        rows = table[(table.heterogeneity == value) & table.method.isin(MAIN)]
        return _Panel(f"{layout.symbol} = {value:g}", rows, "k")

    figures = {}
    if layout.overview:
        shown = layout.ks if set(layout.ks) <= set(ks) else (ks[0], ks[-1])
        figures[layout.overview] = [*(at_k(k, MAIN) for k in shown), *map(at_value, layout.values)]
    for large in (False, True):
        chosen = [k for k in ks if (k > SPLIT_K) == large]
        panels = [at_k(k, methods) for k in chosen for methods in (MAIN, OTHERS)]
        figures[layout.first_supplement + large] = panels
    for number, panels in figures.items():
        rows = table.loc[sorted({index for panel in panels for index in panel.rows.index})]
        with own_plot_settings():
            image = _image(f"Figure {number}. {layout.title}", panels, layout.symbol)
        yield number, image, rows


def _image(title: str, panels: Sequence[_Panel], symbol: str) -> bytes:
    height = len(panels) // 2
    figure = new_figure((8, 1.1 + (2.6 if height <= 2 else 1.9) * height))
    axes = figure.subplots(height, 2, sharey="row", squeeze=False)
    for ax, panel in zip(axes.flat, panels, strict=True):
        _draw_panel(ax, panel, symbol)
    for left, right in axes:
        left.set_ylabel("Coverage")
        right.set_ylabel("")
    lines = {str(line.get_label()): line for ax in axes.flat for line in ax.get_lines()[1:]}
    figure.legend(
        handles=list(lines.values()),
        labels=list(map(method_title, lines)),
        loc="outside lower center",
        ncols=4,
        fontsize=8.5,
        frameon=False,
    )
    figure.suptitle(title)
    return rendered(axes.flat[0], "png", DPI)


def _draw_panel(ax: Axes, panel: _Panel, symbol: str) -> None:
    simulation(panel.rows, "coverage", panel.x, panels=[], level=0.95, ax=ax)
    ax.legend_ = None  # the figure has one for all
    ax.set_title(panel.title, fontsize=10)
    ax.set_xlabel("K" if panel.x == "k" else symbol)
    if panel.x == "k":
        ticks = [k for k in (5, 10, 20, 35, 50, 100, 200) if k in set(panel.rows.k)]
        ax.set_xscale("log")
        ax.set_xticks(ticks, list(map(str, ticks)))
        ax.minorticks_off()

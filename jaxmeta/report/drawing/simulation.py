"""A simulation's measures against its factors."""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxmeta.data.names import find_name
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.canvas import (
    FONT_SIZE,
    GREY,
    LITERAL,
    PLOT_SIZE,
    new_figure,
    prepared,
    shortened_apart,
)

# The paper's line types, with colours that colour-blind readers can tell apart.
STYLES = {
    "plr": ("black", "-"),
    "dl": ("#D55E00", "--"),
    "double-resampling": ("#009E73", ":"),
    "skovgaard": ("#0072B2", "-."),
    "wald": ("#E69F00", "--"),
    "lr": ("#CC79A7", ":"),
    "bartlett": ("#56B4E9", "-."),
}
COVERAGES = ("coverage", "tau2_coverage", "prediction_coverage")
SHARES = (*COVERAGES, "size", "power", "tau2_zeros", "tau2_below")
IDEALS = {"bias": 0.0, "tau2_bias": 0.0, "tau2_median_bias": 0.0, "se_ratio": 1.0}
BAND = 1.96  # Monte Carlo standard errors either way
PANEL_SIZE, MOST_COLUMNS, MOST_PANELS = (3.1, 2.5), 4, 64

Style = tuple[str, str]


def simulation(
    table: pd.DataFrame,
    measure: str | Sequence[str] = "coverage",
    x: str | None = None,
    *,
    panels: str | Sequence[str] | None = None,
    level: float | None = None,
    ax: Any = None,
) -> Any:
    """A measure from `simulate` against a factor: a line for each method, with its 95% band.

    The band is 1.96 Monte Carlo errors either way.

    Args:
        table: The result of `simulate`.
        measure: A column of the table. A list gives each a row of panels, or one panel if nothing
            but `x` varies.
        x: "k", "heterogeneity", "null" or a factor. By default the one with the most values.
        panels: The columns whose values each get a panel. By default, all others that vary.
        level: Where the nominal coverage is drawn; by default the study's, if the table has it.
        ax: An Axes, or one for each panel.

    Returns:
        The Axes, or a 2-D array of them if there are several panels.

    Examples:
        >>> table = jm.simulate("brockwell-gordon", k=5, heterogeneity=[0, 0.03], methods=["fe"])
        >>> jm.plots.simulation(table, ["coverage", "bias"]).shape
        (1, 2)
    """
    if not isinstance(table, pd.DataFrame) or "method" not in table or table.empty:
        raise InputError("table must be the result of simulate, or some of its rows.")
    measures = _columns(table, measure)
    if not measures:
        raise InputError("measure is empty. Name at least one column, such as 'coverage'.")
    level = table.attrs.get("level") if level is None else level
    factors = list(table.columns[: list(table.columns).index("method")])
    if "null" in factors and "power" not in measures and x != "null":
        table = table[table.null == table.null.iloc[0]]  # only the power depends on it
    varying = [name for name in factors if table[name].nunique() > 1]
    by = None if panels is None else _columns(table, panels)
    if x is None:
        free = [name for name in reversed(varying) if name not in (by or [])]
        x = max(free, key=lambda name: table[name].nunique(), default="method")
    (x,) = _columns(table, x)
    by = [name for name in varying if name != x] if by is None else by
    if table.duplicated(list({"method", x, *by})).any():
        others = [name for name in varying if name not in (x, *by)]
        raise InputError(
            f"A method has several rows for one {x} in a panel. Select rows first, or add to "
            f"panels= {', '.join(others) or 'the column that tells them apart'}."
        )
    groups = list(table.groupby(by, sort=False, dropna=False)) if by else [((), table)]
    count = len(measures) * len(groups)
    if count > MOST_PANELS:
        raise InputError(
            f"That is {count} panels, and {MOST_PANELS} is the most. Select rows first."
        )
    width = table[by[-1]].nunique() if len(by) > 1 else min(len(groups), MOST_COLUMNS)
    if len(measures) > 1:
        width = len(groups) if by else min(count, MOST_COLUMNS)
    axes = _new_axes(count, width, bool(by)) if ax is None else _given_axes(ax, count)
    styles = _styles_for(list(table.method.unique()))
    titles = _titles(by, [key for key, _ in groups])
    for each, (name, j) in zip(axes.flat, product(measures, range(len(groups))), strict=False):
        _draw(each, groups[j][1], name, x, styles, level)
        each.set_title(titles[j], fontsize=FONT_SIZE + 1, **LITERAL)
    _add_legend(axes, own_figure=ax is None)
    return axes.item() if axes.size == 1 else axes


def _columns(table: pd.DataFrame, names: str | Sequence[str]) -> list[str]:
    return [
        find_name(name, table.columns) for name in ([names] if isinstance(names, str) else names)
    ]


def _titles(factors: list[str], panels: list[tuple[Any, ...]]) -> list[str]:
    """From each panel's values of the factors."""
    settings = []
    for factor, values in zip(factors, zip(*panels, strict=True), strict=True):
        texts = [f"{value:g}" if isinstance(value, float) else value for value in values]
        settings.append([f"{factor} = {text}" for text in shortened_apart(texts, 24)])
    return [", ".join(setting[j] for setting in settings) for j in range(len(panels))]


def _styles_for(methods: Sequence[str]) -> dict[str, Style]:
    """The paper's methods always look the same, and the others take what is left."""
    used = [STYLES[method] for method in methods if method in STYLES]
    colours = sorted(
        (colour for colour, _ in STYLES.values()), key=[colour for colour, _ in used].__contains__
    )
    spare = ((colour, dashes) for dashes in ("-", "--", ":", "-.") for colour in colours)
    others = cycle(style for style in spare if style not in used)
    return {method: STYLES.get(method) or next(others) for method in methods}


def _given_axes(given: Any, count: int) -> np.ndarray:
    if np.size(given) != count:
        raise InputError(f"The plot has {count} panels, and ax has {np.size(given)} Axes.")
    return np.atleast_2d(np.array(given, object))


def _new_axes(count: int, width: int, shares_y: bool) -> np.ndarray:
    height = -(-count // width)
    size = PLOT_SIZE if count == 1 else (PANEL_SIZE[0] * width, PANEL_SIZE[1] * height + 0.4)
    axes = new_figure(size).subplots(
        height, width, sharey="row" if shares_y else False, squeeze=False
    )
    for spare in axes.flat[count:]:
        spare.set_visible(False)
    return axes


def _draw(
    ax: Axes,
    table: pd.DataFrame,
    measure: str,
    x: str,
    styles: Mapping[str, Style],
    level: float | None,
) -> None:
    ax = prepared(ax)
    if not pd.api.types.is_numeric_dtype(table[measure]):
        raise InputError(f"The measure must be a column of numbers, and {measure!r} is not.")
    ideal = IDEALS.get(measure)
    if level is not None and measure in (*COVERAGES, "size", "power"):
        ideal = level if measure in COVERAGES else 1 - level
    if ideal is not None:
        ax.axhline(ideal, color=GREY, linewidth=0.8, gid="ideal")
    ordered = pd.api.types.is_numeric_dtype(table[x])
    for method, rows in table.groupby("method", sort=False):
        rows = rows.sort_values(x) if ordered else rows
        (colour, dashes), places, values = styles[str(method)], rows[x], rows[measure]
        values = values.where(np.isfinite(values))
        reach = BAND * rows.get(f"{measure}_error", 0.0 * values)
        joined = ordered and len(rows) > 1
        look: Any = {"linestyle": dashes if joined else "none", "markersize": 2.5 if joined else 5}
        ax.plot(places, values, color=colour, marker="o", label=str(method), **look)
        if joined:
            ax.fill_between(places, values - reach, values + reach, color=colour, alpha=0.18, lw=0)
        else:
            ax.vlines(places, values - reach, values + reach, color=colour)
    ax.set_xlabel(x, fontsize=FONT_SIZE, **LITERAL)
    ax.set_ylabel(measure.replace("tau2", "τ²").replace("_", " "), fontsize=FONT_SIZE, **LITERAL)
    for label in [] if ordered else ax.get_xticklabels():
        label.set(**LITERAL)
    if measure in SHARES:
        ax.yaxis.set_major_formatter(PercentFormatter(1.0))


def _add_legend(axes: np.ndarray, own_figure: bool) -> None:
    lines = {
        line.get_label(): line for ax in axes.flat for line in ax.lines if line.get_gid() != "ideal"
    }
    entries, look = (list(lines.values()), shortened_apart(lines)), {"frameon": False}
    first = axes.flat[0]
    if own_figure:
        legend = first.figure.legend(*entries, loc="outside lower center", ncols=4, **look)
    else:
        legend = first.legend(*entries, **look)
    for text in legend.get_texts():
        text.set(fontsize=FONT_SIZE, **LITERAL)

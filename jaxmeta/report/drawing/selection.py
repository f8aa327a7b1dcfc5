"""The sensitivity curve of a selection model."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from jaxmeta.analysis.display import percent
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.record import Analysis
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.canvas import (
    BLUE,
    FONT_SIZE,
    GREY,
    add_legend,
    capitalised,
    prepared,
)
from jaxmeta.report.drawing.effect_axis import label_axis
from jaxmeta.report.drawing.subject import one_term, term_suffix


def selection(
    fit: Fit | Analysis,
    curve: pd.DataFrame | None = None,
    term: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The estimate and its interval as selective publication is assumed to grow stronger.

    Args:
        fit: The fit without selection.
        curve: The result of its `selection_curve`. The default has that method's defaults.
        term: The coefficient to show, if there are several.
        ax: Where to draw. The default is a new figure.

    Returns:
        The Axes.

    Examples:
        >>> fit = jm.fit_table(jm.example("bcg"), measure="RR")
        >>> jm.plots.selection(fit, fit.selection_curve(alternative="less")).get_xscale()
        'log'
    """
    record = analysis_of(fit)
    term = one_term(term, record.terms, record.factors)
    curve = Fit(record).selection_curve() if curve is None else curve
    is_curve = isinstance(curve, pd.DataFrame) and "subject" in curve.attrs
    if not (is_curve and term in curve.index.get_level_values("term")):
        raise InputError("curve must be the result of this fit's selection_curve.")
    rows = curve.xs(term, level="term").sort_index()
    ax = prepared(ax)
    band = ax.fill_between(rows.index, rows.lower, rows.upper, color=BLUE, alpha=0.18, linewidth=0)
    (line,) = ax.plot(rows.index, rows.estimate, "o-", color=BLUE, markersize=4, gid="estimate")
    if term not in record.means_without_null:
        ax.axhline(0, color=GREY, linewidth=1, gid="null")
    ax.set_xscale("log")
    ax.xaxis.set(
        inverted=True,
        major_locator=LogLocator(subs=(1, 2, 5)),
        minor_locator=NullLocator(),
        major_formatter=FuncFormatter(lambda weight, _: f"{weight:g}"),
    )
    subject = capitalised(curve.attrs["subject"]).replace(", ", ",\n")
    ax.set_xlabel(subject, fontsize=FONT_SIZE + 1)
    label_axis(ax.yaxis, record.term_scale, term_suffix(record, term))
    add_legend(ax, {"Adjusted estimate": line, f"{percent(curve.attrs['level'])} interval": band})
    return ax

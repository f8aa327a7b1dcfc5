"""The methods' intervals side by side."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmeta.analysis.comparison import compare
from jaxmeta.analysis.display import method_title
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices
from jaxmeta.data.scales import Scale
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.canvas import shortened_among
from jaxmeta.report.drawing.interval_rows import IntervalRows, interval_heading
from jaxmeta.report.drawing.subject import one_term, term_suffix


def methods(
    fit_or_comparison: Fit | pd.DataFrame,
    term: str | int | None = None,
    ax: Axes | None = None,
    *,
    level: float | None = None,
    numbers: bool = True,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
) -> Axes:
    """Each method's estimate and interval for a term. An arrow marks a limit beyond the axis.

    The other arguments are as for `forest`.

    Args:
        fit_or_comparison: A fit, for the default methods; or the result of `Fit.compare`, which is
            shown on the scale of the analysis.
        term: The coefficient. It may be left out if there is at most one besides the intercept.
        level: The confidence level; by default 0.95, or a comparison's own.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.methods(regression.compare(methods=["plr", "dl"]), "ablat").get_xlabel()
        'Coefficient: ablat'
    """
    if isinstance(fit_or_comparison, Fit):
        fit = analysis_of(fit_or_comparison)
        name = one_term(term, fit.terms, fit.factors)
        level = 0.95 if level is None else level
        comparison = compare(fit, None, name, Choices(level, draws=draws, seed=seed))
        scale, suffix = fit.term_scale, term_suffix(fit, name)
    else:
        comparison = _checked(fit_or_comparison, level)
        terms = list(comparison.index.unique("term"))
        name = one_term(term, terms, {})
        scale, suffix = Scale("coefficient"), f": {shortened_among(name, terms, 32)}"
    return method_rows(comparison, name, scale, numbers).draw(ax, suffix)


def _checked(comparison: object, level: float | None) -> pd.DataFrame:
    if (
        not isinstance(comparison, pd.DataFrame)
        or list(comparison.index.names) != ["term", "method"]
        or not {"estimate", "lower", "upper"} <= set(comparison.columns)
        or comparison.empty
    ):
        raise InputError(
            "Expected a fit, or the result of its compare(): rows indexed by term and method, "
            "with the columns estimate, lower and upper."
        )
    if level is not None and level != comparison.attrs.get("level"):
        raise InputError(
            f"level={level!r} cannot change a comparison that is already made. Give it to compare."
        )
    return comparison


def method_rows(comparison: pd.DataFrame, term: str, scale: Scale, numbers: bool) -> IntervalRows:
    rows = comparison.xs(term, level="term")
    gaps = rows.get("gap", np.zeros(len(rows), bool))
    labels = [
        method_title(m) + " (gap)" * bool(gap) for m, gap in zip(rows.index, gaps, strict=True)
    ]
    layout = IntervalRows.of(rows, labels, scale)
    if numbers:
        layout.columns[interval_heading(comparison.attrs.get("level"))] = layout.intervals()
    return layout

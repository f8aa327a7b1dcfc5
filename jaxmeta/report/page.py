"""One self-contained HTML page about a fit."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxmeta.analysis.contrasts import Weights
from jaxmeta.analysis.fit import Fit, analysis_of
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices, Terms
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.asymmetry import Sizes
from jaxmeta.analysis.robust_clusters import clustered
from jaxmeta.data.writing import destination, write_atomically
from jaxmeta.report import markup
from jaxmeta.report.further import Wanted
from jaxmeta.report.results import Results
from jaxmeta.report.saving import own_plot_settings
from jaxmeta.report.sections import sections


def write_report(
    fit: Fit | Analysis,
    path: str | os.PathLike[str],
    *,
    level: float = 0.95,
    statistic: str | None = None,
    alternative: str = "two-sided",
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    title: str | None = None,
    compare: bool | Sequence[str] | None = None,
    leave_one_out: bool = False,
    cumulative: bool | str | ArrayLike | None = None,
    subgroups: str | ArrayLike | None = None,
    subgroup_tau2: str | None = None,
    influence: bool = False,
    asymmetry: bool = False,
    sizes: Sizes = None,
    trim_and_fill: bool = False,
    side: str | None = None,
    test: Terms | None = None,
    null: ArrayLike | None = None,
    predict: bool | Mapping[str, Any] | pd.DataFrame | None = None,
    cluster: Any = None,
    contrasts: Weights | None = None,
    pairwise: str | None = None,
    adjust: str | None = None,
    anova: Fit | None = None,
    criteria: bool = False,
    permutation_test: bool = False,
    rank_test: bool = False,
    ranef: bool = False,
    blup: bool = False,
    component_limits: bool = True,
    selection: bool | ArrayLike | None = None,
    selection_curve: bool | ArrayLike | None = None,
    selection_alternative: str | None = None,
) -> Path:
    """Write the tables, the plots and a methods paragraph as one HTML page.

    The other arguments are as for `Fit.summary`.

    Args:
        fit: The result of `fit` or `fit_table`.
        path: The file to write.
        title: The page's heading.
        compare: Whether to show the methods side by side, or which ones. The default is to do so
            for up to 500 effects, on the first 6 slopes or the mean; if a method then fails, the
            page says so.
        leave_one_out: Add the fit without each study in turn.
        cumulative: Add the fit as each study joins, in the order of this column or these values;
            True is the table's order.
        subgroups: Add `Fit.subgroups` by this column or these labels, and group the forest plot.
        subgroup_tau2: Its `tau2`.
        influence: Add `Fit.influence`.
        asymmetry: Add `Fit.asymmetry`, and contours to the funnel plot.
        sizes: Its `sizes`.
        trim_and_fill: Add `Fit.trim_and_fill`, and its studies to the funnel plot.
        side: Its `side`.
        test: Add `Fit.test` of these terms.
        null: Its `null`.
        predict: Add `Fit.predict` at these moderator values; True is its default.
        contrasts: Add `Fit.contrasts` with these weights.
        pairwise: Add `Fit.pairwise` of this factor.
        adjust: The `adjust` of those two.
        anova: Add `Fit.anova` with this other fit.
        criteria: Add `Fit.criteria`.
        permutation_test: Add `Fit.permutation_test`.
        rank_test: Add `Fit.rank_test`.
        ranef: Add `Fit.ranef`.
        blup: Add `Fit.blup`.
        selection: Add `Fit.selection` with these steps; True is its default.
        selection_curve: Add `Fit.selection_curve` and its plot, with these weights or its own.
        selection_alternative: The `alternative` of those two.

    Returns:
        The file's path.

    Examples:
        >>> "Aronson 1948" in jm.write_report(fit, "bcg.html", compare=False).read_text("utf-8")
        True
    """
    wanted = Wanted.among(locals())
    fit, target = analysis_of(fit), destination(path)
    fit, statistic = clustered(fit, cluster, statistic)
    results = Results(fit, Choices(level, statistic, alternative, draws, seed), wanted)
    write_atomically(target, page(results, title))
    return target


def page(results: Results, title: str | None = None) -> bytes:
    kind = "Meta-analysis" if results.fit.is_mean_only else "Meta-regression"
    heading = f"{kind} of {results.fit.counts}" if title is None else str(title)
    with own_plot_settings():
        return markup.document(heading, sections(results))

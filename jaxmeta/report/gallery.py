"""The table of plots, with their captions: for the page, and for saving from the command."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.axes import Axes

from jaxmeta.analysis.curves import is_component
from jaxmeta.analysis.display import fit_name, percent
from jaxmeta.analysis.review.variables import factors_of, moderators_of
from jaxmeta.errors import InputError
from jaxmeta.report import plots
from jaxmeta.report.drawing.canvas import add_remarks
from jaxmeta.report.drawing.forest import Forest
from jaxmeta.report.drawing.funnel import draw_funnel, has_contours
from jaxmeta.report.drawing.influence import draw_influence
from jaxmeta.report.drawing.interval_rows import IntervalRows, interval_heading
from jaxmeta.report.drawing.methods import method_rows
from jaxmeta.report.drawing.orchard import draw_orchard
from jaxmeta.report.drawing.subject import main_terms, one_term, term_suffix
from jaxmeta.report.results import Results


class Picture(NamedTuple):
    title: str
    caption: str
    parts: list[Axes]  # several, where a long plot was cut to fit sheets of paper


class Plot(NamedTuple):
    # From the results, the subject and whether to cut a long plot into parts.
    draw: Callable[[Results, str | None, bool], Picture]
    # The terms or moderators that it can show, one at a time; None if it shows the whole fit.
    subjects: Callable[[Results], list[str]] | None = None


def _forest(results: Results, _: str | None, paged: bool) -> Picture:
    fit, level = results.fit, results.choices.level
    forest = Forest(fit, results.choices, results.result("subgroups"))
    shown = "Hollow diamonds are the model's fitted values."
    if fit.is_mean_only:
        shown = "The diamond is the mean effect with its confidence interval."
    if forest.groups is not None:
        shown = "Diamonds are the groups' and the overall mean, with their confidence intervals."
    if (forest.studies.weight < 0).any():
        shown += " Correlated effects can have negative weights."
    return Picture(
        "Forest plot",
        f"Each estimate and its {percent(level)} {fit.spec.study_interval}. {shown}",
        [forest.draw(None, part) for part in forest.layout.parts(paged)],
    )


def _orchard(results: Results, name: str | None, _: bool) -> Picture:
    ax = draw_orchard(results.fit, name, results.choices, groups=results.result("subgroups"))
    caption = (
        "Each effect, with an area that follows its precision (1/se), under the mean and its "
        "intervals. Within a row, height only keeps the effects apart."
    )
    return Picture("Orchard plot" + (f" for {name}" if name else ""), caption, [ax])


def _funnel(results: Results, *_: object) -> Picture:
    fit, filled = results.fit, results.result("trim_and_fill")
    contours = shows_contours(results)
    caption = (
        f"Each {'effect' if fit.is_mean_only else 'residual'} against its standard error. "
        "Asymmetry can come from selective publication, from heterogeneity or from chance."
    )
    if fit.spec.clusters is not None:
        caption += f" The effects of one {fit.spec.cluster_nouns[0]} tend to lie together."
    if contours:
        caption += (
            " Shading shows how significant a study there would be: gaps where it would not be "
            "point to selective publication."
        )
    ax = draw_funnel(fit, None, results.choices.level, contours, filled)
    return Picture("Funnel plot", caption, [_naming_its_fit(ax, results)])


def shows_contours(results: Results) -> bool:
    """Whether the funnel plot has significance contours."""
    return bool({"asymmetry", "trim_and_fill"} & {*results.asked}) and has_contours(results.fit)


def _influence(results: Results, *_: object) -> Picture:
    table = results.finding("influence").result
    caption = "Dashed lines are the cut-offs; flagged studies are orange and starred."
    ax = draw_influence(table)
    return Picture(
        f"Influence of each {results.fit.spec.cluster_nouns[0]}",
        caption,
        [_naming_its_fit(ax, results)],
    )


def _bubble(results: Results, name: str | None, _: bool) -> Picture:
    level, statistic, _alternative, draws, seed = results.choices
    ax = plots.bubble(results.fit, name, level=level, statistic=statistic, draws=draws, seed=seed)
    caption = (
        "Each observed effect, with an area that follows its weight. The intervals hold at each "
        "value separately."
    )
    return Picture(f"Bubble plot for {name}", caption, [ax])


def _profile(results: Results, term: str | None, _: bool) -> Picture:
    ax = plots.profile(results.fit, term, level=results.choices.level)
    if not is_component(results.fit, term):
        return Picture(f"Profile for {_in_words(results, term)}", "", [ax])
    if not results.fit.spec.lists_components:
        caption = f"The interval under Results is the {results.fit.spec.tau2_interval} one."
        return Picture("Profile for τ²", caption, [ax])
    return Picture(f"Profile for the {results.fit.spec.component_title(str(term))}", "", [ax])


def _selection(results: Results, term: str | None, _: bool) -> Picture:
    term = one_term(term, results.fit.terms, results.fit.factors)
    ax = plots.selection(results.fit, results.finding("selection_curve").result, term)
    caption = "Selection is assumed to grow stronger to the right. At 1 there is none."
    return Picture(f"Sensitivity to selection: {_in_words(results, term)}", caption, [ax])


def _methods(results: Results, term: str | None, paged: bool) -> Picture:
    term = one_term(term, results.fit.terms, results.fit.factors)
    table = results.finding("compare").result
    layout = method_rows(table, term, results.fit.term_scale, True)
    return _interval_plot(results, layout, term, "Methods", paged)


def _subsets(name: str, title: str, results: Results, term: str | None, paged: bool) -> Picture:
    if name == "cumulative" and name not in results.asked:
        raise InputError("The cumulative plot needs an order. Give its column with --cumulative.")
    term = one_term(term, results.fit.terms, results.fit.factors)
    table = results.finding(name).result
    rows = table.xs(term, level="term")
    layout = IntervalRows.of(rows, list(rows.index), results.fit.term_scale)
    if layout.named:
        cells = [cell or "not fitted" for cell in layout.intervals()]
        layout.columns[interval_heading(results.choices.level)] = cells
    else:
        layout.remarks.append(f"{len(rows):,} fits, from the top")
    if table.columns.name:
        layout.remarks.append(f"From the {table.columns.name}")
    return _interval_plot(results, layout, term, title, paged)


def _interval_plot(
    results: Results, layout: IntervalRows, term: str, title: str, paged: bool
) -> Picture:
    suffix = term_suffix(results.fit, term)
    parts = [part.draw(None, suffix) for part in layout.parts(paged)]
    return Picture(f"{title}: {_in_words(results, term)}", "", parts)


def _naming_its_fit(ax: Axes, results: Results) -> Axes:
    """Marked as resting on the user's fit, where the statistic rests on another."""
    if results.mixes_fits:
        add_remarks(ax, [f"From the {fit_name(results.fit.estimator)}"])
    return ax


def _in_words(results: Results, term: str | None) -> str:
    return (
        "the mean effect" if results.fit.is_mean_only and term in results.fit.terms else str(term)
    )


def _terms(results: Results) -> list[str]:
    return main_terms(results.fit.terms)


PLOTS = {
    "forest": Plot(_forest),
    "orchard": Plot(_orchard, lambda results: factors_of(results.fit)),
    "funnel": Plot(_funnel),
    "influence": Plot(_influence),
    "bubble": Plot(_bubble, lambda results: list(moderators_of(results.fit))),
    "profile": Plot(_profile, _terms),
    "selection": Plot(_selection, _terms),
    "methods": Plot(_methods, _terms),
    "leave-one-out": Plot(partial(_subsets, "leave_one_out", "Leave one out"), _terms),
    "cumulative": Plot(partial(_subsets, "cumulative", "Cumulative"), _terms),
}

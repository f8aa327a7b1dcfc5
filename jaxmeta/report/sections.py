"""What each section of the report shows, as pieces of HTML."""

from collections.abc import Sequence

from jaxmeta.analysis import display
from jaxmeta.analysis.display import Block, Table
from jaxmeta.analysis.prediction import predict, spanning
from jaxmeta.analysis.review.variables import factors_of
from jaxmeta.analysis.summary import summary_blocks
from jaxmeta.data import printed_summaries
from jaxmeta.errors import InputError
from jaxmeta.report import markup
from jaxmeta.report.drawing.effect_axis import natural
from jaxmeta.report.drawing.forest import study_intervals
from jaxmeta.report.drawing.interval_rows import ROWS_ON_A_SHEET
from jaxmeta.report.drawing.subject import main_terms, predicts_spread
from jaxmeta.report.further import FURTHER
from jaxmeta.report.gallery import PLOTS
from jaxmeta.report.paragraph import methods_paragraphs
from jaxmeta.report.references import cited_in
from jaxmeta.report.results import Results
from jaxmeta.runtime.waiting import progress

MOST_PLOTS = 6  # of one kind
MOST_FOREST_SHEETS = 2
MOST_OPEN_ROWS, MOST_TABLE_ROWS = 40, 10_000
# With more studies, resampling them all takes longer than the rest of the report.
MOST_COMPARED_UNASKED = 500


def sections(results: Results) -> dict[str, list[str]]:
    """By heading, in the page's order."""
    for name in results.asked:  # first, since any of them may refuse what it was given
        results.finding(name)
    names, why_not_compared = _further_names(results)
    further: dict[str, list[str]] = {}
    for name in names:
        further.setdefault(FURTHER[name].section, []).append(name)
    methods = methods_paragraphs(results)
    has_funnel = any(FURTHER[name].plot == "funnel" for name in names)
    contents = {
        "Results": _results(results),
        "Methods": [markup.blocks(*methods)],
        "Studies": [
            *_overview(results),
            *([] if has_funnel else _figures(results, "funnel")),
            *_shown(_study_blocks(results)),
        ],
        "Moderators": _figures(results, "bubble"),
    }
    for heading, members in further.items():
        plots = dict.fromkeys(filter(None, (FURTHER[name].plot for name in members)))
        figures = [piece for plot in plots for piece in _figures(results, plot)]
        contents.setdefault(heading, []).extend([*figures, *_shown(results.blocks(members))])
    if why_not_compared:
        contents[FURTHER["compare"].section] = [markup.blocks(why_not_compared)]
    contents["Profile likelihood"] = _profiles(results)
    contents["References"] = [markup.references(cited_in(" ".join(methods)))]
    return {heading: pieces for heading, pieces in contents.items() if any(pieces)}


def _further_names(results: Results) -> tuple[list[str], str]:
    """The analyses to show, and the reason if the comparison of methods is left out.

    The page compares the methods unasked, unless that was declined, is slow or fails.
    """
    if results.wanted.compare is not None:
        return results.asked, ""
    if results.summary.k > MOST_COMPARED_UNASKED:
        why = f"Past {MOST_COMPARED_UNASKED} effects, the methods are compared only on request."
        return results.asked, why
    try:
        results.finding("compare", compared_terms=main_terms(results.fit.terms)[:MOST_PLOTS])
    except InputError as error:  # a method that nobody asked for must not cost the page
        return results.asked, f"The methods are not compared, because one of them fails. {error}"
    return [name for name in FURTHER if name in (*results.asked, "compare")], ""


def _results(results: Results) -> list[str]:
    fit, summary = results.fit, results.summary
    blocks = summary_blocks(summary)
    if fit.is_mean_only and predicts_spread(fit, summary.statistic):
        found = spanning(predict(fit, None, results.choices))
        scale = fit.studies.scale
        limits = natural(scale, found[["prediction_lower", "prediction_upper"]])
        ranges = [
            f"{display.number(low)} to {display.number(high)}" + f" ({outcome})" * (len(found) > 1)
            for outcome, (low, high) in zip(found.index, limits, strict=True)
        ]
        last_table = max(i for i, block in enumerate(blocks) if not isinstance(block, str))
        blocks.insert(
            last_table + 1,
            f"{display.percent(summary.level)} prediction interval for a new study's true "
            f"{scale.natural_name}: {'; '.join(ranges)}"
            + (f", from the {found.columns.name}." if found.columns.name else "."),
        )
    return [markup.blocks(*blocks)]


def _overview(results: Results) -> list[str]:
    """A forest plot, unless it would run for pages."""
    fit = results.fit
    headings = 0 if fit.spec.clusters is None else len(fit.clusters.categories)
    if len(fit.labels) + headings <= MOST_FOREST_SHEETS * ROWS_ON_A_SHEET:
        return _figures(results, "forest")
    return _figures(results, "orchard", factors_of(fit) or [None])


def _profiles(results: Results) -> list[str]:
    fit, components = results.fit, results.summary.heterogeneity.components
    if components is not None and "lower" not in components:
        return [markup.blocks("Profiles are left out to save time.")]
    introduction = (
        "Each curve is twice the fall of the profile log-likelihood ℓ, or of the penalized one "
        "ℓ*, from its maximum. The values below the cut-off form its confidence set."
    )
    if not fit.estimator.penalized:
        introduction += " This fit has no penalty, so ℓ* has the bias-reducing one."
    if results.summary.statistic not in ("plr", "lr"):
        introduction += " The intervals under Results come from another statistic."
    pieces = [markup.blocks(introduction), *_figures(results, "profile")]
    names = [name for name in fit.spec.names if name not in fit.terms]
    return pieces if fit.estimator.involves_beta else pieces + _figures(results, "profile", names)


def _figures(
    results: Results, name: str, subjects: Sequence[str | None] | None = None
) -> list[str]:
    plot = PLOTS[name]
    if subjects is None:
        subjects = plot.subjects(results) if plot.subjects else [None]
    shown = progress(subjects[:MOST_PLOTS], "plots")
    pieces = [markup.figure(plot.draw(results, subject, True)) for subject in shown]
    if len(subjects) > MOST_PLOTS:
        pieces.append(markup.blocks(f"These are the first {MOST_PLOTS} of {len(subjects)} plots."))
    return pieces


def _study_blocks(results: Results) -> list[Block]:
    fit, level = results.fit, results.summary.level
    studies = study_intervals(fit, level)
    numbers = {
        fit.studies.scale.name: studies.effect,
        "se": studies.variance**0.5,
        f"{display.percent(level)} lower": studies.lower,
        "upper": studies.upper,
        **({} if fit.is_mean_only else {"fitted": studies.fitted}),
    }
    columns = {
        **({} if fit.spec.cluster_name is None else {fit.spec.cluster_name: studies.cluster}),
        **printed_summaries(fit.studies.summaries),
        **{name: list(map(display.number, column)) for name, column in numbers.items()},
        "weight": studies.printed_weight,
    }
    first = "study" if fit.spec.clusters is None else "label"
    table = Table([first, *columns], list(zip(studies.index, *columns.values(), strict=True)))
    source = f"This table rests on the {display.fit_name(fit.estimator)}."
    return [table, source] if results.mixes_fits else [table]


def _shown(blocks: Sequence[Block]) -> list[str]:
    """With long tables folded away, and cut short once the section has too many rows."""
    pieces, room = [], MOST_TABLE_ROWS
    for block in blocks:
        if isinstance(block, str) or len(block.rows) <= MOST_OPEN_ROWS:
            pieces.append(markup.blocks(block))
            continue
        count, kept = len(block.rows), block.rows[:room]
        size = f"{count:,} rows" if count <= room else f"the first {room:,} of {count:,} rows"
        pieces.append(markup.folded(f"Table of {size}", block._replace(rows=kept)))
        room = max(room - count, MOST_OPEN_ROWS)
    return pieces

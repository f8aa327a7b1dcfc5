"""One self-contained HTML page about a network."""

import os
from pathlib import Path

from matplotlib.axes import Axes

from jaxmeta import __version__
from jaxmeta.analysis.display import Block, Table, percent
from jaxmeta.data.messages import listed, option
from jaxmeta.data.notes import Topic
from jaxmeta.data.writing import destination, write_atomically
from jaxmeta.network import tables
from jaxmeta.network.results import Network, network_in
from jaxmeta.report import markup, plots
from jaxmeta.report.gallery import Picture
from jaxmeta.report.paragraph import estimator_in_words, prediction_distribution, statistic_in_words
from jaxmeta.report.references import cited_in
from jaxmeta.report.saving import own_plot_settings

# A longer table is folded away.
MOST_OPEN_ROWS = 30


def write_network_report(
    net: Network,
    path: str | os.PathLike[str],
    *,
    better: str | None = None,
    level: float = 0.95,
    statistic: str | None = None,
    title: str | None = None,
) -> Path:
    """Write a network's tables, plots and methods paragraph as one HTML page.

    The other arguments are as for `write_report`.

    Args:
        net: The result of `fit_network`.
        better: "higher" or "lower". The treatments are ranked only if this is given.

    Returns:
        The file's path.

    Examples:
        >>> jm.write_network_report(net, "smoking.html", statistic="wald").name
        'smoking.html'
    """
    target = destination(path)
    write_atomically(target, page(network_in(net), better, level, statistic, title))
    return target


def page(
    net: Network, better: str | None, level: float, statistic: str | None, title: str | None = None
) -> bytes:
    ranking: list[Block] = [
        f"To rank the treatments, say with {option('better')} which way is better."
    ]
    if better is not None:
        ranking = tables.ranking_blocks(net.ranking(better), better)
    tests, reasons = tables.inconsistency_tests(net, statistic)
    evidence = net.direct_and_indirect(level, statistic)
    methods = _methods(net, level, statistic, better is not None, bool(tests), not evidence.empty)
    captions = {
        "network": "A line joins treatments that were compared. Its width, and a disc's area, go "
        "by the number of studies.",
        "forest": f"Each treatment against the reference, with its {percent(level)} interval.",
        "league": f"Blue marks a {percent(level)} interval wholly above no effect, and orange one "
        "wholly below. The intervals are not adjusted for their number.",
    }

    def figure(name: str, title: str) -> str:
        return markup.figure(Picture(title, captions[name], [drawn(name, net, level, statistic)]))

    with own_plot_settings():
        sections = {
            "Results": [
                markup.blocks(*net.summary(level, statistic)._blocks()),
                figure("forest", "Forest plot"),
            ],
            "Network": [figure("network", "The network")],
            "League table": [
                figure("league", "League table"),
                *_folded_if_long(
                    tables.league_blocks(net, net.league(level, statistic), level), "Every pair"
                ),
            ],
            "Ranking": [markup.blocks(*ranking)],
            "Inconsistency": [
                markup.blocks(*tables.inconsistency_blocks(net, tests, reasons)),
                *_folded_if_long(
                    tables.evidence_blocks(net, evidence, level), "Direct and indirect evidence"
                ),
            ],
            "Methods": [markup.blocks(methods), markup.references(cited_in(methods))],
        }
    heading = f"Network meta-analysis of {net._size}" if title is None else str(title)
    return markup.document(heading, sections)


def drawn(name: str, net: Network, level: float, statistic: str | None) -> Axes:
    """The plot that the page and `jaxmeta network --plot` know by this name."""
    if name == "network":
        return plots.network(net)
    plot = plots.treatments if name == "forest" else plots.league
    return plot(net, level=level, statistic=statistic)


def _folded_if_long(blocks: list[Block], heading: str) -> list[str]:
    return [
        markup.folded(heading, block)
        if isinstance(block, Table) and len(block.rows) > MOST_OPEN_ROWS
        else markup.blocks(block)
        for block in blocks
    ]


def _methods(
    net: Network, level: float, statistic: str | None, ranks: bool, tests: bool, splits: bool
) -> str:
    fit = net._record
    studies, estimator, name = fit.studies, fit.estimator, fit.statistic(statistic)[0]
    basis = fit.basis_of(name).estimator
    sentences = [
        f"We compared {net._size} in a network meta-analysis that assumes consistency, taking the "
        f"estimates of the {studies.scale.name} as normal with known sampling variances, and "
        "allowing for the correlation of contrasts that share an arm."
    ]
    if estimator.estimates_tau2:
        sentences.append(
            "Every comparison had the same between-study variance τ², with a correlation of ½ "
            "between a study's true contrasts with one arm. It was estimated by "
            f"{estimator_in_words(fit)}."
        )
    else:
        sentences.append("Each comparison was taken to have one effect, common to its studies.")
    if moderators := list(studies.factors)[1:]:
        sentences.append(f"Each treatment had its own slopes on {listed(moderators, 20, str)}.")
    sentences += [n.text for n in studies.notes if n.topic in (Topic.CORRECTION, Topic.INFERENCE)]
    if studies.left_out:
        sentences.append(f"We left out {listed(studies.left_out, 10, '{0[0]} ({0[1]})'.format)}.")
    test = statistic_in_words(fit, name)
    if basis.name != estimator.name:
        test += f", at the {basis.title} fit"
    sentences.append(f"Tests and {percent(level)} confidence intervals were based on {test}.")
    if basis.estimates_tau2:
        sentences.append(f"Prediction intervals used {prediction_distribution(fit, name)}.")
    further = {
        "Treatments were ranked by P-scores (Rücker and Schwarzer, 2015).": ranks,
        "Inconsistency was tested by giving each design its own effects (Higgins et al., "
        "2012).": tests,
        "Direct and indirect evidence were separated for one comparison at a time (Dias et al., "
        "2010), with their difference shared equally between the two arms.": splits,
    }
    sentences += [text for text, was_done in further.items() if was_done]
    return " ".join([*sentences, f"The analysis used jaxmeta {__version__}."])

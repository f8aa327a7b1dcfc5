"""`jaxmeta fit`."""

import json
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from jaxmeta.analysis.fit import analysis_of
from jaxmeta.analysis.fitting import fit_table
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.robust_clusters import clustered
from jaxmeta.cli.flag_values import named_values, unwrapped
from jaxmeta.cli.matrix_files import matrix_files
from jaxmeta.cli.model_flags import model_keywords
from jaxmeta.cli.resources import check_outputs, load_function
from jaxmeta.cli.table_flags import table_keywords
from jaxmeta.data import write_csv
from jaxmeta.data.writing import write_atomically
from jaxmeta.errors import DependenceWarning, InputError
from jaxmeta.report.further import Wanted
from jaxmeta.report.results import Results, asked_for

if TYPE_CHECKING:
    from jaxmeta.cli.plot_files import PlotFile

CHANGEABLE = ("moderators", "method", "cluster", "random", "structure", "scale")


def run(args: Namespace) -> int:
    wanted, plots = _wanted(args), _plots(args.plot)
    outputs = [args.csv, args.report, *(plot.path for plot in plots)]
    check_outputs(outputs, [args.file, *matrix_files(args)], [args.penalty])
    penalty = load_function(args.penalty)
    keywords = {"method": args.method, "penalty": penalty, "aggregate": args.aggregate}
    keywords |= model_keywords(args) | table_keywords(args)
    changes = _changes(args)
    fit = _fitted(args.file, keywords, warn_of_dependence=not args.robust)
    fit, statistic = clustered(fit, args.robust, args.statistic)
    if changes:
        other = _fitted(args.file, keywords | changes, warn_of_dependence=False)
        wanted = wanted._replace(anova=other)
    choices = Choices(args.level, statistic, args.alternative, args.draws, args.seed)
    results = Results(fit, choices, wanted)
    # Everything is made before anything is written, so that an error leaves no file changed.
    text = (
        json.dumps(results.to_dict(), indent=2, allow_nan=False) if args.json else results.to_text()
    )
    files = {plot.path: plot.content(results) for plot in plots}
    if args.report:
        from jaxmeta.report.page import page

        files[args.report] = page(results)
    if args.csv:
        write_csv(results.summary.to_frame(), args.csv)
    for path, content in files.items():
        write_atomically(path, content)
    print(text)
    return 0


def _fitted(file: str, keywords: dict[str, Any], warn_of_dependence: bool) -> Analysis:
    """With --robust or --anova, dependent effects may be fitted as independent on purpose."""
    with warnings.catch_warnings():
        if not warn_of_dependence:
            warnings.filterwarnings("ignore", category=DependenceWarning)
        return analysis_of(fit_table(file, **keywords))


def _changes(args: Namespace) -> dict[str, Any]:
    """The keywords in which the fit of --anova differs. An empty value drops one."""
    changes: dict[str, list[str]] = {}
    for name, equals, value in (pair.partition("=") for pair in args.anova or ()):
        if name not in CHANGEABLE or not equals:
            raise InputError(
                f"--anova takes FLAG=VALUE, as in moderators=1, where FLAG is one of "
                f"{', '.join(CHANGEABLE)}; not {name!r}."
            )
        changes.setdefault(name, []).append(value)
    if changes and args.file == "-":
        raise InputError("--anova reads the table twice, so it needs a file.")
    return {name: unwrapped(values) or None for name, values in changes.items()}


def _wanted(args: Namespace) -> Wanted:
    at = named_values(args.predict, "--predict takes NAME=VALUE for each moderator")
    wanted = Wanted.among(vars(args))._replace(
        compare=args.compare or None,  # without the flag, the page decides
        predict=None if args.predict is None else at or True,
        contrasts=args.contrasts and list(map(_weights, args.contrasts)),
    )
    asked_for(wanted)  # to refuse a stray option before the fit
    return wanted


def _weights(words: list[str]) -> list[str] | dict[str, str]:
    if not any("=" in word for word in words):
        return words
    named = {term: weight for term, _, weight in (word.rpartition("=") for word in words)}
    if "" in named or len(named) < len(words):
        raise InputError("--contrasts takes a weight for every term, or TERM=WEIGHT once for some.")
    return named


def _plots(requests: list[str] | None) -> "list[PlotFile]":
    if not requests:
        return []
    from jaxmeta.cli.plot_files import PlotFile  # matplotlib is slow to import

    return list(map(PlotFile.parse, requests))

"""`jaxmeta fit`."""

import json
from argparse import Namespace
from typing import TYPE_CHECKING

from jaxmeta.analysis.fit import analysis_of
from jaxmeta.analysis.fitting import fit_table
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.robust_clusters import clustered
from jaxmeta.cli.matrix_files import matrix_files
from jaxmeta.cli.model_flags import model_keywords
from jaxmeta.cli.resources import check_outputs, load_function
from jaxmeta.cli.table_flags import table_keywords
from jaxmeta.data import write_csv
from jaxmeta.data.writing import write_atomically
from jaxmeta.errors import InputError
from jaxmeta.report.further import Wanted
from jaxmeta.report.results import Results, asked_for

if TYPE_CHECKING:
    from jaxmeta.cli.plot_files import PlotFile


def run(args: Namespace) -> int:
    wanted, plots = _wanted(args), _plots(args.plot)
    outputs = [args.csv, args.report, *(plot.path for plot in plots)]
    check_outputs(outputs, [args.file, *matrix_files(args)], [args.penalty])
    penalty = load_function(args.penalty)
    model = model_keywords(args)
    fit = fit_table(args.file, method=args.method, penalty=penalty, **model, **table_keywords(args))
    record, statistic = clustered(analysis_of(fit), args.robust_cluster, args.statistic)
    choices = Choices(args.level, statistic, args.alternative, args.draws, args.seed)
    results = Results(record, choices, wanted)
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


def _wanted(args: Namespace) -> Wanted:
    wanted = Wanted(**{name: value for name, value in vars(args).items() if name in Wanted._fields})
    wanted = wanted._replace(compare=args.compare or None, predict=_moderator_values(args.predict))
    asked_for(wanted)  # to refuse a stray option before the fit
    return wanted


def _moderator_values(pairs: list[str] | None) -> dict[str, str] | bool | None:
    if pairs is None:
        return None
    if malformed := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--predict takes NAME=VALUE for each moderator, not {malformed[0]!r}.")
    values = {name: value for name, _, value in (pair.partition("=") for pair in pairs)}
    if len(values) < len(pairs):
        raise InputError("--predict takes one value for each moderator.")
    return values or True


def _plots(requests: list[str] | None) -> "list[PlotFile]":
    if not requests:
        return []
    from jaxmeta.cli.plot_files import PlotFile  # matplotlib is slow to import

    return list(map(PlotFile.parse, requests))

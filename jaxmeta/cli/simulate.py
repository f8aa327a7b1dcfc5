"""`jaxmeta simulate`."""

import json
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis import display
from jaxmeta.analysis.fitting import fit_table
from jaxmeta.analysis.summary import strict
from jaxmeta.cli.matrix_files import matrix_files
from jaxmeta.cli.model_flags import model_keywords
from jaxmeta.cli.resources import check_outputs, cluster, load_function
from jaxmeta.cli.simulation_flags import USUAL_METHODS
from jaxmeta.cli.table_flags import table_keywords
from jaxmeta.data import write_csv
from jaxmeta.data.writing import write_atomically
from jaxmeta.errors import InputError
from jaxmeta.simulation import simulate
from jaxmeta.simulation.study import DEFAULT_METHODS

PASSED_ON = (
    *("level", "null", "width", "tau2_coverage", "prediction_coverage", "draws", "seed"),
    *("output", "parquet", "chunk_size", "dtype"),
)
# The columns that are printed, and their formats.
SHOWN = {
    **dict.fromkeys(["coverage", "coverage_error", "power", "width_median"], ".4f"),
    **dict.fromkeys(["bias", "rmse", "tau2_bias", "tau2_rmse"], ".3g"),
    **dict.fromkeys(["tau2_coverage", "prediction_coverage"], ".4f"),
    "failures": "d",
}
PLOTTED = ("bias", "coverage", "power")


def run(args: Namespace) -> int:
    names = [name for given in args.methods for name in given.split(",")]
    check_outputs(
        [args.csv, args.plot, args.parquet],
        [args.from_fit, *matrix_files(args)],
        [args.design, args.truth, *names],
    )
    save_plot = _plot_saver(args.plot) if args.plot else None
    given = table_keywords(args) | model_keywords(args)
    if args.from_fit:
        design = fit_table(args.from_fit, method=args.method, **given)
    elif given:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} applies only with --from-fit.")
    else:
        design = _name_or_function(args.design)
    methods = DEFAULT_METHODS if args.methods is USUAL_METHODS else list(map(_method, names))
    term = int(args.term) if args.term and args.term.lstrip("-").isdecimal() else args.term
    with cluster(args.scheduler) as client:
        table = simulate(
            design,
            args.k,
            args.heterogeneity,
            methods,
            args.replicates,
            term=term,
            factors=_factors(args.factor or []),
            truth=_truth(args.truth),
            client=client,
            **{name: getattr(args, name) for name in PASSED_ON},
        )
    print(json.dumps(strict(table.to_dict("records")), indent=2) if args.json else _as_text(table))
    if args.csv:
        write_csv(table, args.csv)
    if save_plot:
        save_plot(table)
    return 0


def _name_or_function(given: str) -> Any:
    return load_function(given) if ":" in given else given


def _method(given: str) -> Any:
    fit, plus, statistic = given.rpartition("+")
    if plus and ":" in fit and ":" not in statistic:
        return load_function(fit), statistic
    return _name_or_function(given)


def _truth(given: str | None) -> Any:
    try:
        return None if given is None else float(given)
    except ValueError:
        return _name_or_function(str(given))


def _factors(given: list[str]) -> dict[str, list[float]]:
    factors: dict[str, list[float]] = {}
    for text in given:
        name, _, values = text.partition("=")
        try:
            factors.setdefault(name.strip(), []).extend(map(float, values.split(",")))
        except ValueError:
            raise InputError(f"--factor must be like effect=0,0.5, not {text!r}.") from None
    return factors


def _plot_saver(path: str) -> Callable[[pd.DataFrame], None]:
    """Made before the simulation, so that a wrong extension does not cost it."""
    from jaxmeta.report import plots  # matplotlib is slow to import
    from jaxmeta.report.saving import file_content, format_of

    def save(table: pd.DataFrame) -> None:
        measures = [name for name in PLOTTED if name in table]
        content = file_content(lambda: np.ravel(plots.simulation(table, measures))[0], path)
        write_atomically(path, content)

    format_of(path)
    return save


def _as_text(table: pd.DataFrame) -> str:
    factors = table.columns[2 : list(table.columns).index("method")]
    shown = {"method": "", "k": "d", **dict.fromkeys(factors, ".4g")}
    shown |= {column: form for column, form in SHOWN.items() if column in table}
    rows = [
        tuple(format(row[column], form) for column, form in shown.items())
        for row in table.to_dict("records")
    ]
    heading = (
        f"Design {table.design[0]}, {table.replicates[0]:,} replicates a cell. "
        "--csv and --json give every column."
    )
    return display.as_text([heading, display.Table(list(shown), rows)])

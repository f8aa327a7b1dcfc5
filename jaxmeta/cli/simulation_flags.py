"""The flags of `jaxmeta simulate` and `jaxmeta reproduce`."""

import argparse
from typing import Any

from jaxmeta.cli.fit_flags import add_result_flags
from jaxmeta.cli.model_flags import add_model_flags
from jaxmeta.cli.table_flags import add_table_flags

METHODS = (
    "plr, lr, wald, knapp-hartung, bartlett, skovgaard, double-resampling, calibrated, exact, "
    "robust, median-plr, boundary-avoiding-plr, reml, dl, pm, sj, he, fe"
)
USUAL_METHODS = ["plr", "dl"]  # the library replaces "dl" for a model to which it does not apply
OWN_METHODS = "a FILE.py:NAME penalty or method; or ESTIMATOR+STATISTIC, as pm+knapp-hartung"
DESIGNS = (
    "brockwell-gordon, smd, log-odds-moderate, log-odds-large, three-level, "
    "log-odds-moderate-counts, log-odds-large-counts, rare-events, rare-proportions, selection"
)


def _numbers(text: str) -> float | list[float]:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a list like 0,0.1"
        ) from None


def _scheduler(add: Any) -> None:
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler, or its scheduler file")


def add_simulate_flags(parser: argparse.ArgumentParser) -> None:
    design = parser.add_mutually_exclusive_group(required=True)
    design.add_argument("design", nargs="?", help=f"{DESIGNS}, or your own as FILE.py:NAME")
    design.add_argument("--from-fit", metavar="FILE", help="draw from the model fitted to a table")
    add = parser.add_argument_group("the study").add_argument
    add("--k", nargs="+", type=int, help="numbers of studies")
    add("--heterogeneity", nargs="+", type=float, metavar="TAU2", help="between-study variances")
    add("--factor", action="append", metavar="NAME=A,B", help="a keyword of the design; repeatable")
    add("--methods", nargs="+", default=USUAL_METHODS, help=f"{METHODS}; {OWN_METHODS}")
    add("--replicates", type=float, default=10_000, help="in each cell (10000)")
    add("--seed", type=int, default=0, help="(0)")
    add("--level", type=float, default=0.95, help="of the intervals (0.95)")
    add("--null", type=_numbers, metavar="A,B", help="also the power against each value")
    add("--width", action="store_true", help="also the widths of the intervals")
    add("--tau2-coverage", action="store_true", help="also that of the Q-profile interval")
    add("--prediction-coverage", action="store_true", help="also that of the prediction interval")
    add("--truth", help="for your own design: a number, a factor's name or FILE.py:NAME")
    add("--term", help="the tested coefficient (the last)")
    add("--draws", type=int, help="in each replicate, for a method that simulates")
    add("--method", default="mpl", help="the estimator for --from-fit (mpl)")
    add = parser.add_argument_group("running").add_argument
    add("--output", metavar="FOLDER", help="save finished work here, and resume from it")
    _scheduler(add)
    add("--chunk-size", type=int, metavar="N", help="replicates that a device takes at a time")
    add("--dtype", default="float64", help="float64 or float32")
    add_result_flags(add)
    add("--parquet", metavar="FILE", help="also write every replicate")
    add("--plot", metavar="FILE", help="also draw the bias, the coverage and any power")
    add_table_flags(parser)
    add_model_flags(parser)


def add_reproduce_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", metavar="FOLDER", default="reproduction", help="(reproduction)")
    add("--quick", action="store_true", help="a small version, in about a minute")
    add("--seed", type=int, default=0, help="(0)")
    _scheduler(add)

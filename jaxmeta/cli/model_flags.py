"""The flags that choose a model for a table, which several commands share."""

import argparse
from typing import Any

from jaxmeta.cli.flag_values import unwrapped


def correlation(text: str) -> float | dict[str, float]:
    grouping, _, value = text.rpartition("=")
    return {grouping: float(value)} if grouping else float(value)


MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    "likelihood": {"help": "normal, or counts: for rare events, with OR, IRR, PLO or IRLN"},
    "cluster": {"metavar": "COLUMN", "help": "each effect's study: a three-level model"},
    "rho": {
        "type": correlation,
        "help": "the correlation of sampling errors within a study; COLUMN=RHO names the grouping",
    },
    "random": {
        "nargs": "+",
        "metavar": "TERM",
        "help": "groupings: a/b, a b, 'outcome | trial', or '(dose | study)' for a slope",
    },
    "structure": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "of those outcomes: UN, CS, DIAG, HCS, AR, HAR or CAR; GEN for slopes",
    },
    "covariance": {
        "metavar": "FILE",
        "help": "the sampling covariance, a row for each in the table",
    },
    "errors": {
        "nargs": "+",
        "metavar": "KEY=VALUE",
        "help": "or build it, from cluster, outcome and rho, time and phi, treatment, control, "
        "treatment_size and control_size",
    },
    "correlation": {
        "action": "append",
        "metavar": "GROUPING=FILE",
        "help": "the known correlations of a grouping's levels, such as a phylogeny's",
    },
    "scale": {
        "nargs": "+",
        "metavar": "TERM",
        "help": "moderators of log τ²: a location-scale model",
    },
    "solver": {"help": "profile, autodiff or alternating; by default the model's fastest"},
}


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the model (by default, independent effects with one variance)"
    )
    for name, option in MODEL_OPTIONS.items():
        group.add_argument(f"--{name}", **option)


def model_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as `fit_table`'s keywords."""
    from jaxmeta.cli.matrix_files import matrix_keywords  # so that --help need not import pandas

    # --errors has no keyword of its own: it is another way to give `covariance`.
    given = {name: unwrapped(getattr(args, name)) for name in MODEL_OPTIONS if name != "errors"}
    given |= matrix_keywords(args)
    return {name: value for name, value in given.items() if value is not None}

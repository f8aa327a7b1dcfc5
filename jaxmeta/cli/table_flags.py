"""The flags that read a table, which several commands share."""

import argparse
from collections.abc import Collection
from typing import Any

from jaxmeta.cli.flag_values import unwrapped

MEASURES = (
    "OR, RR, RD, AS, PETO, OE, IRR, IRD, MD, SMD, SMDH, ROM, VR, CVR, MC, SMCC, SMCR, ROMC, ZCOR, "
    "COR, PLO, PLN, PR, PAS, PFT, IRLN, IR, MN or MNLN"
)
# What `fit_table` takes, as flags.
TABLE_OPTIONS: dict[str, dict[str, dict[str, Any]]] = {
    "effects (metafor's yi, vi, sei and meta's TE, seTE are found unasked)": {
        "effect": {"metavar": "COLUMN", "help": "the effect sizes"},
        "variance": {"metavar": "COLUMN", "help": "their variances, or"},
        "se": {"metavar": "COLUMN", "help": "their standard errors, or"},
        "lower": {"metavar": "COLUMN", "help": "their lower confidence limits"},
        "upper": {"metavar": "COLUMN", "help": "and their upper ones"},
        "ci_level": {"type": float, "metavar": "LEVEL", "help": "of those limits (0.95)"},
        "ratio": {"action": "store_true", "help": "effects and limits are ratios: log them"},
        "logged": {"action": "store_true", "help": "they are logs of ratios already"},
        "measure": {"help": f"compute from raw summaries: {MEASURES}"},
        "columns": {"nargs": "+", "metavar": "COLUMN", "help": "the summaries, or ROLE=COLUMN"},
        "from_medians": {"action": "store_true", "help": "estimate missing means and SDs"},
        "moderators": {"nargs": "+", "metavar": "TERM", "help": "columns, or a quoted formula"},
        "label": {"metavar": "COLUMN", "help": "the studies' names"},
        "where": {
            "action": "append",
            "metavar": "COLUMN=VALUE",
            "help": "use only these rows; repeat it for more columns or values",
        },
    },
    "reading the file (needed only where it is ambiguous)": {
        "sheet": {"help": "a workbook's sheet, by name or counting from 1"},
        "encoding": {"help": "such as cp1252"},
        "delimiter": {"metavar": "CHARACTER", "help": "between the cells"},
        "decimal": {"metavar": "MARK", "help": "a full stop or a comma"},
        "header_row": {"type": int, "metavar": "ROW", "help": "counting from 1"},
    },
}


def table_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The table options that were given, as `fit_table`'s keywords."""
    given = {name: vars(args).get(name) for group in TABLE_OPTIONS.values() for name in group}
    return {name: unwrapped(value) for name, value in given.items() if value is not None}


def add_table_flags(
    parser: argparse.ArgumentParser, without: Collection[str] = (), **helps: str
) -> None:
    """`helps` replace the usual help of the flags that they name."""
    for title, options in TABLE_OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            if name not in without:
                own: dict[str, Any] = option | {"help": helps.get(name, option["help"])}
                group.add_argument(f"--{name.replace('_', '-')}", default=None, **own)

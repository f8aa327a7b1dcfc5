"""The flags of `jaxmeta network`."""

import argparse

from jaxmeta.cli.fit_flags import ESTIMATORS, add_result_flags
from jaxmeta.cli.table_flags import add_table_flags


def add_network_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a row for each arm, study or contrast; - for standard input")
    add = parser.add_argument_group("the network").add_argument
    add("--study", metavar="COLUMN", help="the studies' names")
    add("--treatment", metavar="COLUMN", help="the treatments; for drug1, drug2 and so on, drug")
    add("--reference", metavar="TREATMENT", help="by default the one that most studies have")
    add("--at", nargs="+", metavar="NAME=VALUE", help="compare at these moderators (their means)")
    add_table_flags(
        parser,
        without=["label", "from_medians"],
        measure="compute from the arms' summaries: OR, RR, RD, IRR, MD, SMD or ROM",
        columns="an arm's summaries, as ROLE=COLUMN",
    )
    add = parser.add_argument_group("analyses").add_argument
    add("--method", default="mpl", help=f"the estimator: {ESTIMATORS}")
    add("--statistic", help="for intervals and tests, as in `jaxmeta fit` (plr)")
    add("--level", type=float, default=0.95, help="of the intervals (0.95)")
    add("--league", action="store_true", help="every pair of treatments, which --csv also writes")
    add("--better", metavar="WAY", help="rank the treatments: higher or lower is better")
    add("--inconsistency", action="store_true", help="between designs, and for each comparison")
    add = parser.add_argument_group("output").add_argument
    add_result_flags(add)
    add("--report", metavar="FILE", help="also write a self-contained HTML report")
    add("--plot", action="append", metavar="NAME=FILE", help="save network, forest or league")

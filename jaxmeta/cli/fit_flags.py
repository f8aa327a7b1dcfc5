"""The flags of `jaxmeta fit`."""

import argparse
from typing import Any

from jaxmeta.cli.model_flags import add_model_flags
from jaxmeta.cli.table_flags import add_table_flags

ESTIMATORS = "mpl (or reml), ml, median, boundary-avoiding, dl, pm, sj, he, fe, mh, peto"
STATISTICS = (
    "plr, lr, wald, t, t-contain, knapp-hartung, bartlett, skovgaard, double-resampling, "
    "calibrated, exact, robust"
)
PLOTS = (
    "forest, orchard, funnel, influence, bubble, profile, selection, methods, leave-one-out, "
    "cumulative"
)


def add_result_flags(add: Any) -> None:
    add("--json", action="store_true", help="print JSON, and nothing else")
    add("--csv", metavar="FILE", help="also write the table as CSV")


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="CSV, TSV or xlsx, a row for each study; - for standard input")
    add_table_flags(parser)
    add_model_flags(parser)
    add = parser.add_argument_group("inference").add_argument
    add("--method", default="mpl", help=f"the estimator: {ESTIMATORS}")
    add("--penalty", metavar="FILE.py:NAME", help="or a penalty of your own")
    add("--statistic", help=f"for intervals and tests: {STATISTICS}")
    add(
        "--robust", metavar="COLUMN", help="robust tests with these clusters, which add no variance"
    )
    add("--aggregate", action="store_true", help="first combine each --cluster's effects into one")
    add("--level", type=float, default=0.95, help="of the intervals (0.95)")
    add("--alternative", default="two-sided", help="of the tests: two-sided, greater or less")
    add("--draws", type=int, default=9999, help="for a statistic that simulates (9999)")
    add("--seed", type=int, default=0, help="for a statistic that simulates (0)")
    add(
        "--no-component-limits",
        dest="component_limits",
        action="store_false",
        help="save the time that the variance components' limits take",
    )
    add = parser.add_argument_group("further analyses").add_argument
    add("--compare", action="store_true", help="all methods side by side")
    add("--test", nargs="+", metavar="TERM", help="test these terms or factors together")
    add("--null", nargs="+", type=float, metavar="VALUE", help="their null values (0)")
    add("--predict", nargs="*", metavar="NAME=VALUE", help="the mean and a new study's effect")
    several: dict[str, Any] = {"nargs": "+", "action": "append", "metavar": "[TERM=]WEIGHT"}
    add("--contrasts", **several, help="a weighted sum of the coefficients. Repeat it for more")
    add("--pairwise", metavar="FACTOR", help="the difference between each pair of its levels")
    add("--adjust", help="for their number: holm (the default for pairs), bonferroni, fdr or none")
    add("--permutation-test", action="store_true", help="p-values from --draws rearrangements")
    add("--criteria", action="store_true", help="the log-likelihood, AIC, BIC and AICc")
    add("--anova", nargs="+", metavar="FLAG=VALUE", help="test against the fit with these changes")
    add("--ranef", action="store_true", help="the predicted random effects")
    add("--blup", action="store_true", help="each row's predicted true effect")
    add("--subgroups", metavar="COLUMN", help="the mean in each level, and their difference")
    add("--subgroup-tau2", metavar="KIND", help="common to the levels (the default), or separate")
    add("--influence", action="store_true", help="residuals, Cook's distance and leverage")
    add("--asymmetry", action="store_true", help="Egger's test, with PET and PEESE")
    add("--sizes", nargs="?", const=True, metavar="COLUMN", help="base that on sample sizes")
    add("--rank-test", action="store_true", help="Begg's rank correlation test")
    add("--trim-and-fill", action="store_true", help="add the studies that the funnel lacks")
    add("--side", help="where they are missing, left or right, if the data are not to say")
    steps: dict[str, Any] = {"nargs": "*", "type": float, "metavar": "STEP"}
    add("--selection", **steps, help="a model of publication with steps at these p-values (0.025)")
    add("--selection-curve", **steps, help="the same under fixed weights, for few studies")
    add("--selection-alternative", help="the results favoured: greater (default), less, two-sided")
    add("--leave-one-out", action="store_true", help="the fit without each study")
    add("--cumulative", metavar="COLUMN", help="the fit as studies are added in this order")
    add = parser.add_argument_group("output").add_argument
    add_result_flags(add)
    add("--report", metavar="FILE", help="also write a self-contained HTML report")
    add(
        "--plot",
        action="append",
        metavar="NAME[:TERM]=FILE",
        help=f"also save a plot as .svg, .pdf or .png: {PLOTS}. forest.svg is short for "
        "forest=forest.svg. Repeat it for more",
    )

"""The command's arguments. The library checks their values."""

import argparse
import re
from typing import Any, NoReturn

from jaxmeta import __version__
from jaxmeta.cli.fit_flags import add_fit_flags, add_result_flags
from jaxmeta.cli.model_flags import add_model_flags
from jaxmeta.cli.network_flags import add_network_flags
from jaxmeta.cli.simulation_flags import add_reproduce_flags, add_simulate_flags
from jaxmeta.cli.table_flags import add_table_flags

EXAMPLES = {
    "fit": """\
  jaxmeta fit meat.csv --effect log_rr --variance variance --moderators processed --compare
  jaxmeta fit bcg.csv --measure RR --moderators ablat --report bcg.html
  jaxmeta fit trials.xlsx --effect HR --lower LCL --upper UCL --ratio --statistic exact""",
    "network": """\
  jaxmeta network smoking.csv --measure OR --better higher --report smoking.html
  jaxmeta network pairwise.csv --logged --reference placebo --league --inconsistency""",
    "effects": """\
  jaxmeta effects bcg.csv --measure RR
  jaxmeta effects trials.xlsx --measure SMD --from-medians --csv effects.csv""",
    "simulate": """\
  jaxmeta simulate brockwell-gordon --k 5 10 --heterogeneity 0 0.03 --methods plr dl
  jaxmeta simulate smd --k 10 --heterogeneity 2 --replicates 10000000 --output runs/smd
  jaxmeta simulate --from-fit meat.csv --effect log_rr --variance variance --method ml""",
    "reproduce": """\
  jaxmeta reproduce --quick
  jaxmeta reproduce --output paper""",
    "check": """\
  jaxmeta check
  jaxmeta check recidivism.csv --cluster study
  jaxmeta check --penalty mine.py:penalty --adjusted-score mine.py:score""",
    "example": """\
  jaxmeta example bcg > bcg.csv
  jaxmeta example meat | jaxmeta fit - --effect log_rr --variance variance""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its letters.
        super().__init__(
            **options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # -1e-3 is a number too

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmeta: error: {message}\nSee '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    firsts = "\n".join(examples.splitlines()[0] for examples in EXAMPLES.values())
    parser = _Parser(
        prog="jaxmeta",
        description="Random-effects meta-analysis and meta-regression by penalized likelihood.",
        epilog=f"examples:\n{firsts}",
    )
    parser.add_argument("--version", action="version", version=f"jaxmeta {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("fit", "analyse a table of studies", add_fit_flags),
        ("network", "compare several treatments in a network of studies", add_network_flags),
        ("effects", "print a table with each study's effect and variance, as CSV", _effects),
        ("simulate", "run a simulation study", add_simulate_flags),
        ("reproduce", "reproduce the paper's case study, figures and tables", add_reproduce_flags),
        ("check", "check a model's derivatives and its solver", _check),
        ("example", "print an example data set as CSV", _example),
    ):
        epilog = f"examples:\n{EXAMPLES[name]}"
        add_arguments(commands.add_parser(name, help=summary, description=summary, epilog=epilog))
    return parser


def _effects(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a table with a row for each study; - for standard input")
    parser.add_argument("--csv", metavar="FILE", help="write the table there, and print nothing")
    add_table_flags(parser, without=["moderators"])


def _check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", help="a table of studies; by default a synthetic meta-regression")
    add("--fit", metavar="FILE.py:NAME", help="or a function that returns a fit, of any model")
    add("--penalty", metavar="FILE.py:NAME", help="a penalty f(tau2, v, X); by default MPL")
    add("--adjusted-score", metavar="FILE.py:NAME", help="your derivation, s(theta, y, v, X)")
    add("--tolerance", type=float, default=1e-6, help="the largest relative error (1e-6)")
    add_result_flags(add)
    add_table_flags(parser)
    add_model_flags(parser)


def _example(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        help="bcg (Colditz et al. 1994), periodontal (Berkey et al. 1998), recidivism (Assink and "
        "Wibbelink 2016) or smoking (Hasselblad 1998), as R's metadat gives them; or meat (after "
        "Larsson and Orsini 2014; its rows are model-recalled, not copied, and serve only to "
        "reproduce the paper)",
    )

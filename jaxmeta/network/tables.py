"""A network's further results for reading, at the terminal and on the page."""

import pandas as pd

from jaxmeta.analysis import display
from jaxmeta.analysis.display import Block, Table
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.results import TestResult
from jaxmeta.errors import InputError
from jaxmeta.network.consistency import between_designs, cautions
from jaxmeta.network.results import Network, effect_table


def league_blocks(net: Network, league: pd.DataFrame, level: float) -> list[Block]:
    """Each pair once."""
    first, second = (
        pd.Index(net.treatments).get_indexer(league.index.get_level_values(j)) for j in (0, 1)
    )
    half = league[first > second]
    gaps = [f"The confidence set for {a} vs {b} has a gap." for a, b in half.index[half.gap]]
    return [effect_table(net, half, level), *gaps]


def ranking_blocks(ranking: pd.DataFrame, better: str) -> list[Block]:
    rows = [(str(name), f"{score:.3f}") for name, score in ranking.p_score.items()]
    return [
        Table([f"treatment ({better} is better)", "P-score"], rows),
        "A P-score is the mean certainty that a treatment is better than another. It rests on "
        "Wald's standard errors, and says nothing of how large the differences are.",
    ]


def inconsistency_tests(net: Network, statistic: str | None) -> tuple[list[TestResult], list[str]]:
    """By the chosen statistic and by Q, with cautions, and why any cannot be made."""
    tests, reasons = [], []
    for name in (statistic if net._record.statistic(statistic)[1].joint else None, "q"):
        try:
            tests.append(between_designs(net._record, net._layout, Choices(statistic=name)))
            reasons += cautions(net._record, tests[-1])
        except InputError as error:
            reasons.append(str(error).partition(" Use statistic")[0])
    return tests, list(dict.fromkeys(reasons))


def inconsistency_blocks(net: Network, tests: list[TestResult], reasons: list[str]) -> list[Block]:
    results = [
        f"Q between designs, which takes τ² as 0: {test.statistic:.2f} on {test.df} df, "
        f"{display.p_clause(test.pvalue)}."
        if test.name == "q"
        else f"Inconsistency between designs {display.test_clause(test, net._record.estimator)}."
        for test in tests
    ]
    return [*results, *reasons]


def evidence_blocks(net: Network, table: pd.DataFrame, level: float) -> list[Block]:
    if table.empty:
        return ["No comparison has both direct and indirect evidence."]
    notes = [f"{a} vs {b}: {note}" for (a, b, _), note in table.note.items() if note]
    shown = table.drop(columns="k")
    if net._record.studies.scale.back:
        shown = shown.rename({"difference": "their ratio"}, level="evidence")
    return [effect_table(net, shown, level), *dict.fromkeys(notes)]

"""`jaxmeta network`."""

import json
from argparse import Namespace
from functools import partial
from typing import Any

from jaxmeta.analysis.display import Block, as_text
from jaxmeta.analysis.inputs.options import choice
from jaxmeta.analysis.summary import records, strict
from jaxmeta.cli.flag_values import named_values
from jaxmeta.cli.resources import check_outputs
from jaxmeta.cli.table_flags import table_keywords
from jaxmeta.data import write_csv
from jaxmeta.data.writing import write_atomically
from jaxmeta.network import tables
from jaxmeta.network.fitting import fit_network
from jaxmeta.network.results import Network


def run(args: Namespace) -> int:
    plots = list(map(_plot, args.plot or ()))
    check_outputs([args.csv, args.report, *(path for _, path in plots)], [args.file], [])
    keywords = {name: vars(args)[name] for name in ("reference", "study", "treatment", "method")}
    at = named_values(args.at, "--at takes NAME=VALUE for each moderator")
    net = fit_network(args.file, at=at or None, **keywords, **table_keywords(args))
    # Everything is made before anything is written, so that an error leaves no file changed.
    text, files = _text(net, args), {}
    if plots or args.report:  # matplotlib is slow to import
        from jaxmeta.report.network_page import drawn, page
        from jaxmeta.report.saving import file_content

        for name, path in plots:
            files[path] = file_content(partial(drawn, name, net, args.level, args.statistic), path)
        if args.report:
            files[args.report] = page(net, args.better, args.level, args.statistic)
    if args.csv:
        write_csv(net.league(args.level, args.statistic), args.csv)
    for path, content in files.items():
        write_atomically(path, content)
    print(text)
    return 0


def _text(net: Network, args: Namespace) -> str:
    summary = net.summary(args.level, args.statistic)
    blocks: list[Block] = summary._blocks()
    record: dict[str, Any] = summary.to_dict()
    if args.league:
        league = net.league(args.level, args.statistic)
        blocks += tables.league_blocks(net, league, args.level)
        record["league"] = records(league)
    if args.better is not None:
        ranking = net.ranking(args.better)
        blocks += tables.ranking_blocks(ranking, args.better)
        record["ranking"] = records(ranking)
    if args.inconsistency:
        tests, reasons = tables.inconsistency_tests(net, args.statistic)
        evidence = net.direct_and_indirect(args.level, args.statistic)
        blocks += tables.inconsistency_blocks(net, tests, reasons)
        blocks += tables.evidence_blocks(net, evidence, args.level)
        record["inconsistency"] = strict(list(map(vars, tests)))
        record["direct_and_indirect"] = records(evidence)
        record["notes"] += reasons
    return json.dumps(record, indent=2, allow_nan=False) if args.json else as_text(blocks)


def _plot(request: str) -> tuple[str, str]:
    from jaxmeta.cli.plot_files import plot_and_path  # matplotlib is slow to import

    name, path = plot_and_path(request)
    return choice("plot", name, ("network", "forest", "league")), path

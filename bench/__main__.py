"""Run the benchmarks: `python -m bench [SECTION ...]`, with nothing else running."""

import argparse
import platform
import sys

import jax

from bench import accuracy, batches, counts, dependent, files, network, peers, processes, selection
from bench.common import Row
from jaxmeta.runtime.threads import cores

SECTIONS = {
    "batch": batches.against_pymare,
    "ceiling": peers.ceiling,
    "metafor": peers.metafor,
    "intervals": batches.intervals,
    "penalty": batches.own_penalty,
    "priors": batches.priors,
    "sweep": batches.sweep,
    "scaling": batches.scaling,
    "simulation": batches.simulation,
    "dask": batches.dask,
    "first": processes.first_analysis,
    "compiling": processes.first_calls,
    "startup": processes.startup,
    "memory": processes.memory,
    "global": accuracy.global_maximum,
    "float32": accuracy.single_precision,
    "three-level": dependent.speed,
    "reviews": dependent.reviews,
    "counts": counts.speed,
    "network": network.speed,
    "files": files.memory,
}
# These count and do not time. They take long, and run only if they are named.
STUDIES = {
    "three-level-search": dependent.search,
    "three-level-coverage": dependent.coverage,
    "counts-coverage": counts.coverage,
    "counts-widths": counts.widths,
    "network-coverage": network.coverage,
    "selection-coverage": selection.coverage,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    known = SECTIONS | STUDIES
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(known))
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(known):
        parser.error(f"unknown section {unknown.pop()!r}")
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {cores()} cores\n")
    missed: list[Row] = []
    for name in names:
        print(f"## {name}")
        for row in known[name]():
            print(row, flush=True)
            missed += [row] if row.met is False else []
        print()
    print(f"{len(missed)} targets missed")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())

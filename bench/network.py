"""Networks: speed, and coverage."""

import os
import resource
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import jaxmeta as jm
from bench.common import Ratio, Row, interleaved, warm_seconds
from bench.processes import _seconds

REPLICATES = 10_000


def trials(studies: int, treatments: int, seed: int = 0) -> pd.DataFrame:
    """Binary arms with τ² = 0.1. A chain connects the treatments, and a tenth have three arms."""
    rng = np.random.default_rng(seed)
    effects, rows = rng.normal(0, 0.5, treatments), []
    for study in range(studies):
        arms = rng.choice(treatments, 2 + (rng.random() < 0.1), replace=False)
        arms = np.array([study, study + 1]) if study < treatments - 1 else arms
        n = rng.integers(30, 300, len(arms))
        logits = rng.normal(-1, 0.5) + rng.normal(effects[arms], 0.05**0.5)
        events = rng.binomial(n, 1 / (1 + np.exp(-logits)))
        rows += [(study, f"T{a:02}", e, m) for a, e, m in zip(arms, events, n, strict=True)]
    return pd.DataFrame(rows, columns=["study", "treatment", "events", "n"])


def _clock_and_cpu(*arguments: str) -> tuple[float, float]:
    """On the clock and of CPU, in a fresh process with nothing cached."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    clock = _seconds("", *arguments)
    return clock, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def speed() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        trials(500, 30).to_csv(path := os.path.join(folder, "arms.csv"), index=False)
        command = ["-m", "jaxmeta", "network", path, "--measure", "OR"]
        for case, flags, target in (("summary", [], 5), ("league table", ["--league"], 20)):
            runs = [
                (_clock_and_cpu(*command, *flags), _clock_and_cpu("-c", "import jax, pandas"))
                for _ in range(3)
            ]
            clock, cpu = (Ratio.of([(a[j], b[j]) for a, b in runs]) for j in (0, 1))
            result = f"{clock.numerator:.1f} s, {clock} the imports; in CPU time {cpu}"
            yield Row(f"{case}, 500 studies of 30", result, f"≤ {target}×", clock.median <= target)

    def league(table: pd.DataFrame) -> None:
        jm.fit_network(table, "OR").league()

    large, small = (warm_seconds(partial(league, trials(k, 30))) for k in (4000, 500))
    ratio = interleaved(large, small, 2)
    yield Row("8 times the studies", f"{ratio} the time", "≤ 12×", ratio.median <= 12)


def coverage() -> Iterator[Row]:
    """Of the last treatment against the reference, with the Monte Carlo standard error."""
    for case, studies, treatments in (("sparse", 8, 5), ("dense", 40, 5)):
        fit = jm.fit_network(trials(studies, treatments), "OR").fit
        table = jm.simulate(fit, None, [0.02, 0.1, 0.5], ["plr", "reml"], REPLICATES)
        for row in table.itertuples():
            error = np.sqrt(row.coverage * (1 - row.coverage) / REPLICATES)
            name = f"{case}, {studies} studies, τ² = {row.heterogeneity:g}, {row.method}"
            yield Row(name, f"{row.coverage:.1%} ± {error:.1%}")

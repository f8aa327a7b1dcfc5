"""Counts: speed beside metafor, and coverage."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxmeta as jm
from bench.common import Row, interleaved, once
from bench.processes import cold_seconds

FIRST_SUMMARY = """
import jaxmeta as jm
trials = jm.example("bcg")
print(jm.fit_table(trials, measure={!r}, columns={}, likelihood="counts").summary())
"""
COLUMNS = {"PLO": {"events": "tpos", "nonevents": "tneg"}, "OR": None}
PEER_ROWS = {"PLO": 30, "OR": 2}
ROWS = {"PLO": 8192, "OR": 1024}
METHODS = ["plr", "lr", "wald", "normal plr"]


def arms(rows: int, k: int) -> np.ndarray:
    """Both arms' events and their size, with logits of −3 ± ½ and τ² = 0.5."""
    rng, n = np.random.default_rng(k), np.resize([30, 120, 60, 200, 45], (rows, k))
    half = rng.normal(1, 0.5**0.5, n.shape) / 2
    return np.stack([rng.binomial(n, expit(half - 3)), rng.binomial(n, expit(-half - 3)), n])


def counts_of(measure: str, a: np.ndarray, c: np.ndarray, n: np.ndarray) -> jm.Counts:
    if measure == "PLO":
        return jm.Counts(measure, events=a, n=n)
    return jm.Counts(measure, events1=a, n1=n, events2=c, n2=n)


def first_summary() -> Iterator[Row]:
    for measure, columns in COLUMNS.items():
        scripts = FIRST_SUMMARY.format(measure, columns), "import jax, pandas"
        ratio = interleaved(*(partial(cold_seconds, script) for script in scripts), rounds=3)
        result = f"{ratio.numerator:.1f} s, {ratio} the imports"
        yield Row(f"a first summary, {measure}, empty cache", result, "≤ 5×", ratio.median <= 5)


def against_rma_glmm() -> Iterator[Row]:
    probe = ["Rscript", "-e", "library(metafor); library(lme4); library(BiasedUrn)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        yield Row("rma.glmm", "skipped: it needs R with metafor, lme4 and BiasedUrn")
        return
    for measure, rows in PEER_ROWS.items():
        data = arms(count := ROWS[measure], 10)
        text = "\n".join(" ".join(map(str, row)) for row in np.hstack(list(data[:, :rows])))
        command = ["Rscript", str(Path(__file__).with_name("rma_glmm.R")), measure]
        printed = subprocess.check_output(command, input=text, text=True)
        seconds, cpu, *theirs = np.array(printed.split(), float)
        fit = partial(jm.fit_batch, counts_of(measure, *data))
        gap = np.nanmedian(np.abs(fit(method="ml").beta[:rows, 0] - theirs))
        fit()
        start, (clock, _) = time.process_time(), once(fit)
        by_cpu = cpu / rows / (time.process_time() - start) * count
        ratio = seconds / rows / clock * count
        result = (
            f"{count / clock:,.0f} a second, {ratio:,.0f}× a loop over rma.glmm ({by_cpu:,.0f}× in "
            f"CPU time); the ML estimates differ by a median of {gap:.0e}"
        )
        yield Row(f"fit_batch, {measure}, K = 10", result, "≥ 1,000×", ratio >= 1000)


def scaling() -> Iterator[Row]:
    def seconds(k: int) -> float:
        fit = partial(jm.fit, counts_of("OR", *arms(1, k)[:, 0]))
        return min(once(fit)[0] for _ in range(4))

    small, large = seconds(256), seconds(4096)
    result = f"{small * 1e3:.0f} and {large * 1e3:.0f} ms, {large / small:.0f}× for 16× the studies"
    yield Row("one fit, OR, K = 256 and 4,096", result, "≤ 24×", large <= 24 * small)


def speed() -> Iterator[Row]:
    for section in first_summary, against_rma_glmm, scaling:
        yield from section()


def _tables() -> Iterator[pd.DataFrame]:
    run = partial(jm.simulate, k=[5, 20], heterogeneity=[0.1, 1], methods=METHODS)
    yield run("rare-proportions", factors={"effect": [-4, -2]}, replicates=1024)
    yield run("rare-events", factors={"baseline": [-4.5, -3]}, replicates=512)
    for design in "log-odds-moderate-counts", "log-odds-large-counts":
        yield jm.simulate(design, [5, 20], 2.5, ["plr", "normal plr"], 512)
    yield jm.simulate("log-odds-large-counts", 200, 2.5, ["plr", "normal plr"], 128, chunk_size=64)


def widths() -> Iterator[Row]:
    """An interval costs ten tests, so these have few replicates."""
    for design, tau2 in ("rare-proportions", 1), ("rare-events", 1), ("log-odds-large-counts", 2.5):
        table = jm.simulate(design, [5, 20], tau2, ["plr", "normal plr"], 64, width=True)
        for row in table.itertuples():
            result = f"{row.width_median:.2f} ± {row.width_median_error:.2f}"
            yield Row(f"{design}, K = {row.k}, {row.method}", result)


def coverage() -> Iterator[Row]:
    shown = "^(k|heterogeneity|effect|baseline|method|failures)$|cover|^bias|2_bias$"
    for table in _tables():
        yield Row(table.design[0], "\n" + table.filter(regex=shown).round(4).to_csv(index=False))

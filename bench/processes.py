"""What only a fresh process can show: time to the first result, and peak memory."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.resources import files

from bench.batches import SIX_METHODS
from bench.common import Ratio, Row, once

FIRST_ANALYSIS = """
import jaxmeta as jm, pandas as pd
trials = jm.example("bcg")
pooled = jm.fit_table(trials, measure="RR")
print(pooled.summary(), pooled.predict(), pooled.leave_one_out())
for moderators in ("ablat", "ablat + year", "ablat + alloc"):
    print(jm.fit_table(trials, measure="RR", moderators=moderators).summary())
print(jm.fit_table(trials, measure="RR", moderators="ablat", method="ml").summary())
print(jm.fit_table(trials, measure="RR", moderators="ablat").compare())
print(jm.fit(*pd.concat([pooled.studies] * 2)[["effect", "variance"]].to_numpy().T).summary())
"""
NEW_MODELS = """
import time, numpy as np
from jaxmeta import fit
rng = np.random.default_rng(0)
for k, p, method in [(13, 1, "mpl"), (40, 1, "mpl"), (13, 3, "ml"), (20, 2, "median"),
                     (9, 1, "boundary-avoiding"), (64, 8, "mpl")]:
    X = np.column_stack([np.ones(k), rng.normal(size=(k, p - 1))])
    start = time.perf_counter()
    fit(rng.normal(size=k), rng.uniform(0.1, 1, k), X, method).summary()
    print(time.perf_counter() - start)
"""
# Each script prints the time of its call, which is the first of its kind.
FIRST_CALL = """
import time, numpy as np
from jaxmeta import example, fit_batch, fit_table, simulate
{setup}
start = time.perf_counter()
{call}
print(time.perf_counter() - start)
"""
FIRST_CALLS = {
    "a six-method simulation": (3, "", f"simulate('brockwell-gordon', 10, 0.03, {SIX_METHODS})"),
    "a clustered batch with rho": (
        6,
        "y = np.random.default_rng(0).normal(size=(1000, 30))",
        "fit_batch(y, np.linspace(0.1, 1, 30), cluster=np.arange(30) // 3, rho=0.5)",
    ),
    "a bivariate simulation": (
        6,
        "fit = fit_table(example('periodontal'), moderators='0 + outcome', rho=0.4, "
        "random='outcome | trial', structure='UN')",
        "simulate(fit, replicates=1000)",
    ),
}
# Compiling has a peak of its own, which would hide any growth. So the script warms up, clears the
# kernel's high-water mark and runs; it prints the peak of the whole process, and that of the run.
MEMORY_SCRIPT = """
import re, numpy as np, jaxmeta as jm
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
{setup}
run(20_000)
compiling = peak()
open("/proc/self/clear_refs", "w").write("5")
before = peak()
run({n})
print(max(compiling, peak()), peak() - before)
"""
SIMULATE = f"run = lambda n: jm.simulate('brockwell-gordon', 10, 0.03, {SIX_METHODS}, n)"
FIT_BATCH = """
y = np.random.default_rng(0).normal(size=(5_000_000, 10))
run = lambda n: jm.fit_batch(y[:n], np.linspace(0.1, 1, 10))
"""


def _output(cache: str, *arguments: str) -> bytes:
    environment = os.environ | {"JAXMETA_CACHE": cache, "JAX_COMPILATION_CACHE_DIR": ""}
    return subprocess.check_output([sys.executable, *arguments], env=environment)


def _seconds(cache: str, *arguments: str) -> float:
    return once(partial(_output, cache, *arguments))[0]


def cold_seconds(code: str) -> float:
    """In a new process, with an empty cache."""
    with tempfile.TemporaryDirectory() as empty:
        return _seconds(empty, "-c", code)


def first_calls() -> Iterator[Row]:
    imports = partial(_seconds, "", "-c", "import jax, pandas")
    for case, (target, setup, call) in FIRST_CALLS.items():
        script = FIRST_CALL.format(setup=setup, call=call)
        ratio = Ratio.of([(float(_output("", "-c", script)), imports()) for _ in range(3)])
        result = f"{ratio.numerator:.1f} s, {ratio} the imports"
        yield Row(case, result, f"≤ {target}×", ratio.median <= target)


def first_analysis() -> Iterator[Row]:
    bcg = str(files("jaxmeta.data") / "examples" / "bcg.csv")
    report = ["-m", "jaxmeta", "fit", bcg, "--measure", "RR", "--moderators", "ablat", "--report"]
    imports, rounds = "import jax, pandas", []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
            plain = _seconds(one, "-c", imports)
            cold, warm = (_seconds(one, "-c", FIRST_ANALYSIS) for _ in range(2))
            plotting = _seconds(one, "-c", f"{imports}, matplotlib.pyplot")
            page = _seconds(other, *report, os.path.join(other, "bcg.html"))
            rounds.append([(cold, plain), (warm, plain), (page, plotting)])
    cases = ["a first analysis, empty cache", "the same again", "--report, empty cache"]
    for case, target, pairs in zip(cases, (6, 2.5, 6), zip(*rounds, strict=True), strict=True):
        ratio = Ratio.of(pairs)
        result = f"{ratio.numerator:.1f} s, {ratio} the imports"
        yield Row(case, result, f"≤ {target}×", ratio.median <= target)

    first, *later = map(float, _output("", "-c", NEW_MODELS).split())
    result = f"{min(later) / first:.1%} to {max(later) / first:.1%} of the first, {first:.1f} s"
    yield Row("a summary with a new K, p or penalty", result, "≤ 15%", max(later) <= 0.15 * first)


def startup() -> Iterator[Row]:
    meat = str(files("jaxmeta.data") / "examples" / "meat.csv")
    options = ["--effect", "log_rr", "--variance", "variance", "--moderators", "processed"]
    fit = ["-m", "jaxmeta", "fit", meat, *options]
    with tempfile.TemporaryDirectory() as cache:
        seconds = partial(_seconds, cache)
        cold = seconds(*fit)
        pairs = [(seconds(*fit), seconds("-c", "import jax, pandas")) for _ in range(7)]
        cached, imports = map(statistics.median, zip(*pairs, strict=True))
        yield Row("jaxmeta --help", f"{seconds('-m', 'jaxmeta', '--help'):.2f} s")
        result = f"cold {cold:.1f} s, cached {cached:.2f} s, {cached / imports:.2f}× the imports"
        yield Row("jaxmeta fit on the meat data", result, "≤ 2×", cached <= 2 * imports)
        cold, cached = (seconds(*fit, "--compare") for _ in range(2))
        yield Row("the same with --compare", f"cold {cold:.1f} s, cached {cached:.2f} s")


def memory() -> Iterator[Row]:
    if not os.path.exists("/proc/self/clear_refs"):
        yield Row("memory", "skipped: it needs Linux")
        return

    def megabytes(setup: str, n: int) -> list[float]:
        script = MEMORY_SCRIPT.format(setup=setup, n=n)
        return list(map(float, subprocess.check_output([sys.executable, "-c", script]).split()))

    (small, small_run), (large, large_run) = (megabytes(SIMULATE, n) for n in (10**6, 10**7))
    result = (
        f"peak {small:.0f} and {large:.0f} MB, {large / small - 1:+.1%}; after compiling, the runs "
        f"added {small_run:.0f} and {large_run:.0f} MB"
    )
    yield Row("simulate, 1 and 10 million replicates", result, "within 10%", large <= 1.1 * small)
    for n in (500_000, 5_000_000):
        _, added = megabytes(FIT_BATCH, n)
        yield Row(
            f"fit_batch, N = {n:,}", f"added {added:.0f} MB, {added * 2**20 / n:.0f} bytes a row"
        )

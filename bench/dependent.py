"""Dependent effects: speed beside metafor, the search against a dense one, and coverage."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmeta as jm
from bench.common import Row, brockwell_gordon, interleaved, timed
from bench.dense_search import CLUSTER, dense_maxima, hard_data, objective
from bench.processes import cold_seconds
from bench.slow_models import Review, outcomes, species

HERE = Path(__file__).parent
HARD_SETS = 10_000
STUDIES, COMPONENTS = (4, 6, 10, 20), ((0.02, 0.02), (0.1, 0.02), (0.3, 0.1))
TRUTH, REPLICATES, WIDTH_REPLICATES = 0.5, 10_000, 680
# The bootstrap runs on fewer replicates, and is measured by its difference from `plr` on those.
BOOTSTRAPPED, BOOTSTRAPPED_WIDTHS, DRAWS = 2000, 20, 199
# Outside this range of the statistic its verdict is not in doubt, and it is not run.
DOUBTFUL = (1.5, 12)


def studies_of(count: int) -> np.ndarray:
    return np.repeat(np.arange(count), 1 + np.arange(count) % 5)


def three_level(
    n: int, study: np.ndarray, between: float = 0.1, within: float = 0.02, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    rng, v = np.random.default_rng(seed), brockwell_gordon(n, len(study))[1]
    shared = rng.normal(TRUTH, between**0.5, (n, study.max() + 1))
    return rng.normal(shared[:, study], np.sqrt(v + within)), v


def search() -> Iterator[Row]:
    y, v = hard_data(HARD_SETS, seed=1)
    for method, null in (("mpl", False), ("mpl", True), ("ml", False)):
        batch, mpl = jm.fit_batch(y, v, method=method, cluster=CLUSTER), method == "mpl"
        ours = objective(y, v, *np.hsplit(batch.components, 2), mpl, False).ravel()
        ours -= batch.test(0).statistic / 2 if null else 0
        parts = [dense_maxima(y[i : i + 8], v[i : i + 8], mpl, null) for i in range(0, len(y), 8)]
        height, several = np.concatenate(parts, axis=1)
        misses = int((~(ours > height - 1e-7)).sum())
        yield Row(
            f"{method}{', with the mean held at 0' * null}, {len(y):,} hard data sets",
            f"{misses} below the dense search; {several.sum():,.0f} show several maxima",
            "no miss",
            misses == 0,
        )


def _rma_mv(y: np.ndarray, v: np.ndarray, study: np.ndarray) -> tuple[float, np.ndarray]:
    sets = np.repeat(np.arange(len(y)), len(study))
    table = pd.DataFrame(
        {"set": sets, "study": np.tile(study, len(y)), "y": y.ravel(), "v": v.ravel()}
    )
    text = table.to_csv(sep=" ", header=False, index=False)
    printed = subprocess.check_output(["Rscript", HERE / "rma_mv.R"], input=text, text=True)
    seconds, *means = map(float, printed.split())
    return seconds, np.array(means)


def speed() -> Iterator[Row]:
    for studies, n, shown, target in ((667, 1, 1, 50), (10, 2**15, 20, 1000)):
        study = studies_of(studies)
        y, v = three_level(n, study)
        fit = partial(jm.fit_batch, y, v) if n > 1 else partial(jm.fit, y[0], v[0])
        ours, case = timed(partial(fit, cluster=study), 3), f"{n:,} of {len(study):,} effects"
        if not shutil.which("Rscript"):
            yield Row(case, f"{ours.warm / n * 1e3:.3g} ms each; R is not installed")
            continue
        seconds, means = _rma_mv(y[:shown], v[:shown], study)
        ratio, gap = seconds * n / ours.warm, np.ravel(ours.result.beta)[:shown] - means
        yield Row(
            case,
            f"{ours.warm / n * 1e3:.3g} ms each, {ratio:,.0f}× rma.mv's {seconds:.3g} s; "
            f"means within {np.nanmax(np.abs(gap)):.0e}",
            f"{target:,}×",
            ratio >= target,
        )
    study = np.maximum(np.arange(100_000) // 5 - 10_000, 0)
    (y,), (v,) = three_level(1, study)
    found = timed(partial(jm.fit, y, v, cluster=study), 1)
    yield Row(
        "100,000 effects, half in one study",
        f"{found.warm:.1f} s, and {found.first:.1f} s at first",
    )


def _against_imports(case: str, code: str, target: float, rounds: int = 3) -> Row:
    ratio = interleaved(
        partial(cold_seconds, code), partial(cold_seconds, "import jax, pandas"), rounds
    )
    result = f"{ratio.numerator:.1f} s, {ratio} the imports"
    return Row(case, result, f"{target}×", ratio.median <= target)


def _analysis(review: str, result: str = "summary") -> str:
    return f"from bench.slow_models import *; {review}.fit().{result}()"


@contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    command = [sys.executable, "-c", "while True: pass"]
    with ExitStack() as processes:
        for _ in range(count):
            processes.callback(processes.enter_context(subprocess.Popen(command)).kill)
        yield


def _warm(name: str, review: Review) -> Row:
    ours, case = timed(review.fit), f"a warm fit of {name}"
    if not shutil.which("Rscript"):
        return Row(case, f"{ours.warm:.3f} s; R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        review.table.to_csv(Path(folder, "table.csv"))
        for R in review.model.get("correlation", {}).values():
            R.to_csv(Path(folder, "R.csv"))
        printed = subprocess.check_output(["Rscript", HERE / "rma_mv_review.R", folder], text=True)
    seconds, *beta = map(float, printed.split())
    ratio, gap = seconds / ours.warm, np.abs(ours.result.beta - beta).max()
    result = f"{ours.warm:.3f} s, {ratio:.1f}× rma.mv's {seconds:.2f} s; means within {gap:.0e}"
    return Row(case, result, "10×", ratio >= 10)


def reviews() -> Iterator[Row]:
    code = "import jaxmeta as jm; jm.fit_table(jm.example('recidivism'), cluster='study').summary()"
    yield _against_imports("a first three-level summary", code, 6)
    yield _against_imports("a first summary of six outcomes", _analysis("outcomes()"), 8)
    yield _against_imports("a first summary of 100 species", _analysis("species()"), 4)
    with _busy_processes(4):
        yield _against_imports("the same beside four busy processes", _analysis("species()"), 6, 1)
    yield _warm("six outcomes", outcomes())
    yield _warm("100 species", species())
    few, many = (_analysis(f"species(5, {k}, 500, 300)", "confint") for k in (5000, 50_000))
    yield _against_imports("a fit and its interval, 5,000 crossed effects", few, 30)
    ratio = interleaved(partial(cold_seconds, many), partial(cold_seconds, few), 1)
    result = f"{ratio.numerator:.1f} s, {ratio.median:.1f}× that time"
    yield Row("ten times those effects", result, "15×", ratio.median <= 15)


def coverage() -> Iterator[Row]:
    """The design of `simulate("three-level")`, in one shape for all, so that it compiles once."""
    study, cells = studies_of(max(STUDIES)), list(product(STUDIES, COMPONENTS))
    drawn = [three_level(REPLICATES, study, *psi, seed=seed) for seed, (_, psi) in enumerate(cells)]
    y = np.stack(
        [np.where(study < k, y, np.nan) for (k, _), (y, _) in zip(cells, drawn, strict=True)], 1
    )
    y, v = y.reshape(-1, len(study)), np.repeat(drawn[0][1], len(cells), axis=0)
    batch, pvalues, widths = jm.fit_batch(y, v, cluster=study), {}, {}
    for name in ("plr", "wald", "robust"):
        pvalues[name] = batch.test(0, TRUTH, name).pvalue.reshape(-1, len(cells))
        limits = batch[: WIDTH_REPLICATES * len(cells)].confint(statistic=name)
        widths[name] = (limits.upper - limits.lower).reshape(-1, len(cells))
    for cell, (k, psi) in enumerate(cells):
        covered = {name: np.mean(p[:, cell] > 0.05) for name, p in pvalues.items()}
        width = {name: np.median(w[:, cell]) for name, w in widths.items()}
        rows = (array[cell :: len(cells), study < k] for array in (y, v))
        gain, factor = _bootstrapped(
            *rows, study[study < k], pvalues["plr"][:, cell], widths["plr"][:, cell]
        )
        covered["calibrated"], width["calibrated"] = covered["plr"] + gain, width["plr"] * factor
        failures = sum(np.isnan(p[:, cell]).sum() for p in pvalues.values())
        figures = ", ".join(f"{name} {covered[name]:.2%} ({width[name]:.2f})" for name in covered)
        yield Row(f"{k} studies, variances {psi}", f"{figures}; {failures} failures")


def _bootstrapped(
    y: np.ndarray, v: np.ndarray, study: np.ndarray, pvalues: np.ndarray, widths: np.ndarray
) -> tuple[float, float]:
    """What `calibrated` adds to the coverage of `plr`, and the median ratio of their widths."""
    from scipy.stats import chi2

    statistics, gained, ratios = chi2.isf(pvalues[:BOOTSTRAPPED], 1), 0, []
    for row in np.flatnonzero((statistics > DOUBTFUL[0]) & (statistics < DOUBTFUL[1])).tolist():
        found = jm.fit(y[row], v[row], cluster=study).test(
            0, TRUTH, "calibrated", draws=DRAWS, seed=row
        )
        gained += int(found.pvalue > 0.05) - int(pvalues[row] > 0.05)
    for row in range(BOOTSTRAPPED_WIDTHS):
        limits = jm.fit(y[row], v[row], cluster=study).confint(
            statistic="calibrated", draws=DRAWS, seed=row
        )
        ratios.append((limits.upper - limits.lower).iloc[0] / widths[row])
    return gained / BOOTSTRAPPED, float(np.median(ratios))

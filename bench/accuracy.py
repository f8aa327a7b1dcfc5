"""Checks that are too large for the tests: the global maximum, and float32 against float64."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

import jaxmeta as jm
from bench.batches import SIX_METHODS
from bench.common import N, Row, pymare_tau2, timed

DENSE_GRID = np.append(0, np.geomspace(1e-8, 1e8, 2500))


def _objectives(
    tau2: np.ndarray, y: np.ndarray, v: np.ndarray
) -> dict[str, Float[np.ndarray, " N"]]:
    """For an intercept alone; y and v have a column for each data set."""
    w = 1 / (v + tau2)
    total = w.sum(0)
    ml = (np.log(w.prod(0)) - (w * (y - (w * y).sum(0) / total) ** 2).sum(0)) / 2
    mpl = ml - np.log(total) / 2
    return {"ml": ml, "mpl": mpl, "median": mpl - np.log((w * w).sum(0)) / 6}


def global_maximum() -> Iterator[Row]:
    """K = 6, variances log-uniform on 1e-4…1e2, and t₃ errors."""
    rng = np.random.default_rng(0)
    v = 10 ** rng.uniform(-4, 2, (6, N))
    y = rng.standard_t(3, v.shape) * np.sqrt(v)
    best = _objectives(DENSE_GRID[0], y, v)
    for tau2 in DENSE_GRID[1:]:
        best = {name: np.maximum(best[name], new) for name, new in _objectives(tau2, y, v).items()}

    def misses(name: str, tau2: np.ndarray, slack: float) -> int:
        return int((~(_objectives(tau2, y, v)[name] >= best[name] - slack)).sum())

    for name in best:
        ours = timed(partial(jm.fit_batch, y.T.copy(), v.T.copy(), method=name), 3)
        missed = misses(name, ours.result.tau2, 1e-10)
        result = f"below a dense search in {missed} of {N:,}; {1e3 * ours.warm:.0f} ms"
        yield Row(f"hard data, {name}", result, "none", missed == 0)
    missed = misses("mpl", pymare_tau2(y, v, np.ones((6, 1))), 1e-6)
    yield Row("hard data, PyMARE's REML", f"more than 1e-6 below it in {missed}")


def single_precision() -> Iterator[Row]:
    for design, k, value in [
        ("brockwell-gordon", 10, 0.03),
        ("brockwell-gordon", 200, 0.03),
        ("smd", 10, 2.0),
    ]:
        size = 10 * N if k == 10 else N
        run = partial(jm.simulate, design, k, value, SIX_METHODS, size)
        double, single = (timed(partial(run, dtype=dtype), 1) for dtype in ("float64", "float32"))
        error = (
            (single.result[["coverage", "tau2_bias"]] - double.result[["coverage", "tau2_bias"]])
            .abs()
            .max()
        )
        yield Row(
            f"{design}, K = {k}, {size:,} replicates",
            f"coverage within {error.coverage:.0e} and bias of τ̂² within {error.tau2_bias:.0e} of "
            f"float64; {single.result.failures.sum()} failures; "
            f"{double.warm / single.warm:.1f}× as fast",
        )

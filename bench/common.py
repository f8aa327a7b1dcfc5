"""Data, timing and the peer that the benchmarks share."""

import statistics
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

N = 100_000

Data = tuple[Float[np.ndarray, "N K"], Float[np.ndarray, "N K"], Float[np.ndarray, "K p"]]


class Row(NamedTuple):
    case: str
    result: str
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = f"  [{self.target}: {'met' if self.met else 'MISSED'}]" if self.target else ""
        return f"{self.case}: {self.result}{verdict}"


def brockwell_gordon(n: int, k: int, p: int = 1) -> Data:
    """τ² = 0.03, with p − 1 normal covariates that every data set shares."""
    rng = np.random.default_rng(k)
    v = 0.25 * rng.chisquare(1, 2 * n * k)
    v = v[(v > 0.009) & (v < 0.6)][: n * k].reshape(n, k)
    X = np.column_stack([np.ones(k), rng.normal(size=(k, p - 1))])
    return rng.normal(0.5, np.sqrt(v + 0.03)), v, X


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


class Timing(NamedTuple):
    first: float  # with any compiling
    warm: float  # the median of the later calls
    result: Any


def timed(function: Callable[[], Any], repeats: int = 9) -> Timing:
    first, result = once(function)
    return Timing(first, statistics.median(once(function)[0] for _ in range(repeats)), result)


def pymare_tau2(y: np.ndarray, v: np.ndarray, X: np.ndarray) -> Float[np.ndarray, " N"]:
    """From PyMARE's vectorised REML, which takes a column for each data set."""
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    return (
        VarianceBasedLikelihoodEstimator(method="reml").fit(y=y, v=v, X=X).params_["tau2"].ravel()
    )


@cache
def pymare_timing(k: int, p: int) -> Timing:
    y, v, X = brockwell_gordon(N, k, p)
    y, v = y.T.copy(), v.T.copy()  # its own layout, outside the clock
    return timed(lambda: pymare_tau2(y, v, X), repeats=3 if k == 10 else 1)


def restricted_loglik(tau2: np.ndarray, y: np.ndarray, v: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Of each row at its own τ², in NumPy: the judge when two programs disagree."""
    w = 1 / (v + tau2[:, None])
    gram = np.einsum("nk,ki,kj->nij", w, X, X)
    beta = np.linalg.solve(gram, ((w * y) @ X)[..., None])[..., 0]
    return ((np.log(w) - w * (y - beta @ X.T) ** 2).sum(1) - np.linalg.slogdet(gram)[1]) / 2


def compare(
    ours: np.ndarray, theirs: np.ndarray, data: Data, slack: float = 1e-6
) -> tuple[str, bool]:
    """How two programs' τ̂² compare, and whether ours is never the lower maximum.

    `slack` is how far below a maximum the other program's stopping rule may leave it.
    """
    gain = restricted_loglik(ours, *data) - restricted_loglik(theirs, *data)
    same = np.abs(gain) <= slack
    text = (
        f"τ̂² within {np.abs(ours - theirs)[same].max():.0e} in {same.sum():,}; ours the higher "
        f"maximum in {(gain > slack).sum()}, the lower in {(~(gain >= -1e-9)).sum()}"
    )
    return text, bool((gain >= -1e-9).all())

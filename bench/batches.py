"""Throughput, warm, with NumPy arrays in and out."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxmeta as jm
from bench.common import N, Row, brockwell_gordon, compare, pymare_timing, timed

TARGETS = {(10, 1): 50, (50, 1): 25, (20, 3): 50}
SIX_METHODS = ["plr", "lr", "wald", "dl", "bartlett", "skovgaard"]
# Time that is linear in the size grows tenfold when the size does; caches add a little.
LINEAR = 15


def against_pymare() -> Iterator[Row]:
    for (k, p), target in TARGETS.items():
        data = brockwell_gordon(N, k, p)
        ours, theirs = timed(partial(jm.fit_batch, *data), 21), pymare_timing(k, p)
        agreement, never_lower = compare(ours.result.tau2, theirs.result, data)
        ratio = theirs.warm / ours.warm
        result = (
            f"{1e3 * ours.warm:.1f} ms against PyMARE's {theirs.warm:.2f} s, {ratio:.0f}×; "
            f"first call {ours.first:.1f} s; {agreement}"
        )
        yield Row(f"K = {k}, p = {p}", result, f"≥ {target}×", ratio >= target and never_lower)


def intervals() -> Iterator[Row]:
    y, v, _ = brockwell_gordon(N, 10)
    batch = jm.fit_batch(y, v)
    test, limits = timed(partial(batch.test, 0), 5), timed(batch.confint, 3)
    singles = np.array([jm.fit(y[i], v[i]).confint().iloc[0] for i in range(200)])
    error = np.abs(singles - np.c_[limits.result.lower, limits.result.upper][:200]).max()
    yield Row("PLR tests, K = 10", f"{N / test.warm:,.0f} a second; first call {test.first:.1f} s")
    yield Row(
        "profile intervals, K = 10",
        f"{N / limits.warm:,.0f} a second, {pymare_timing(10, 1).warm / limits.warm:.1f}× PyMARE's "
        f"point fits; first call {limits.first:.1f} s; within {error:.0e} of single fits",
    )
    fit = jm.fit(y[0], v[0])
    single = timed(lambda: jm.fit(y[0], v[0]).confint())
    yield Row("one fit and its interval", f"{1e3 * single.warm:.1f} ms")
    for name in ("calibrated", "exact"):
        timing = timed(partial(fit.confint, statistic=name), 5)
        yield Row(f"one {name} interval", f"{timing.warm:.2f} s; first call {timing.first:.1f} s")


def mpl_by_hand(tau2: Float[Array, ""], v: Float[Array, " K"], X: Float[Array, "K p"]) -> Array:
    return -0.5 * jnp.linalg.slogdet(X.T @ (X / (v + tau2)[:, None]))[1]


def own_penalty() -> Iterator[Row]:
    for k, p in TARGETS:
        run = partial(jm.fit_batch, *brockwell_gordon(N, k, p))
        built_in, own = timed(run), timed(partial(run, penalty=mpl_by_hand))
        ratio, error = (
            own.warm / built_in.warm,
            np.abs(own.result.tau2 - built_in.result.tau2).max(),
        )
        result = f"{ratio:.1f}× the built-in's time; τ̂² within {error:.0e}"
        yield Row(f"K = {k}, p = {p}", result, "≤ 3×", ratio <= 3 and error < 1e-9)


def scaling() -> Iterator[Row]:
    def warm(n: int, k: int) -> float:
        return timed(partial(jm.fit_batch, *brockwell_gordon(n, k)), 5).warm

    for case, small, large in [
        ("N from 100,000 to 1,000,000, K = 10", (N, 10), (10 * N, 10)),
        ("K from 10 to 100", (N, 10), (N, 100)),
        ("K from 50 to 500", (N, 50), (N, 500)),
    ]:
        ratio = warm(*large) / warm(*small)
        yield Row(case, f"{ratio:.1f}× the time", f"≤ {LINEAR}×", ratio <= LINEAR)
    for k, p in [(10_000, 1), (100_000, 1), (200, 30)]:
        y, v, X = brockwell_gordon(1, k, p)
        fit = timed(partial(jm.fit, y[0], v[0], X), 3)
        result = f"{1e3 * fit.warm:.1f} ms; first call {fit.first:.1f} s"
        yield Row(f"one fit, K = {k:,}, p = {p}", result, "first call < 10 s", fit.first < 10)


def simulation() -> Iterator[Row]:
    ours = timed(partial(jm.simulate, "brockwell-gordon", 10, 0.03, SIX_METHODS, 10 * N), 3)
    ratio = 10 * pymare_timing(10, 1).warm / ours.warm
    result = (
        f"{10 * N / ours.warm:,.0f} data sets a second, {ratio:.1f}× PyMARE's point fits; first "
        f"call {ours.first:.1f} s; {ours.result.failures.sum()} failures"
    )
    yield Row("six methods, K = 10, generation included", result, "≥ 5×", ratio >= 5)

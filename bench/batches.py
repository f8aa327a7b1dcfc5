"""Throughput, warm, with NumPy arrays in and out."""

import os
from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxmeta as jm
from bench.common import (
    N,
    Row,
    brockwell_gordon,
    compare,
    cores_had,
    interleaved,
    once,
    pymare,
    timed,
    warm_seconds,
)
from jaxmeta.runtime.threads import cores

TARGETS = {(10, 1): 60, (50, 1): 40, (20, 3): 130}
SIX_METHODS = ["plr", "lr", "wald", "dl", "bartlett", "skovgaard"]
PRIORS = [
    ("half_normal", [0.5]),
    ("half_cauchy", [0.5]),
    ("log_normal", [-2.56, 1.74]),
    ("gamma", [2, 1]),
    ("gamma", [1, 1]),
]
# Time that is linear in the size grows tenfold when the size does; caches add a little.
LINEAR = 15


def against_pymare() -> Iterator[Row]:
    for (k, p), target in TARGETS.items():
        y, v, X = brockwell_gordon(N, k, p)
        ours, peer = partial(jm.fit_batch, y, v, X), pymare(k, p)
        first, batch = once(ours)
        ratio, n = interleaved(peer.seconds, warm_seconds(ours, 5)), peer.size
        agreement, never_lower = compare(batch.tau2[:n], peer.fit(), (y[:n], v[:n], X))
        result = (
            f"{1e3 * ratio.denominator:.1f} ms against PyMARE's {ratio.numerator:.2f} s ({n:,} at "
            f"a time), {ratio}, on {cores_had(ours):.1f} cores; first call {first:.1f} s; "
            f"{agreement}"
        )
        met = ratio.median >= target and never_lower
        yield Row(f"K = {k}, p = {p}", result, f"≥ {target}×", met)


def intervals() -> Iterator[Row]:
    y, v, _ = brockwell_gordon(N, 10)
    batch = jm.fit_batch(y, v)
    test = partial(batch.test, 0)
    (first_test, _), (first_limits, limits) = once(test), once(batch.confint)
    ratio = interleaved(warm_seconds(batch.confint, 1), warm_seconds(test))
    singles = np.array([jm.fit(y[i], v[i]).confint().iloc[0] for i in range(200)])
    error = np.abs(singles - np.c_[limits.lower, limits.upper][:200]).max()
    result = f"{N / ratio.denominator:,.0f} a second; first call {first_test:.1f} s"
    yield Row("PLR tests, K = 10", result)
    result = (
        f"{N / ratio.numerator:,.0f} a second, {ratio} a test's time; first call "
        f"{first_limits:.1f} s; within {error:.0e} of single fits"
    )
    yield Row("profile intervals, K = 10", result, "≤ 15×", ratio.median <= 15)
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
        own = partial(run, penalty=mpl_by_hand)
        error = np.abs(own().tau2 - run().tau2).max()
        ratio = interleaved(warm_seconds(own), warm_seconds(run))
        result = f"{ratio} the built-in's time; τ̂² within {error:.0e}"
        yield Row(f"K = {k}, p = {p}", result, "≤ 3×", ratio.median <= 3 and error < 1e-9)


def priors() -> Iterator[Row]:
    run, penalties = partial(jm.fit_batch, *brockwell_gordon(N, 10)), jm.core.penalties
    for name, parameters in PRIORS:
        under_prior = partial(run, penalty=getattr(penalties, name)(*parameters))
        first, batch = once(under_prior)
        ratio = interleaved(warm_seconds(under_prior), warm_seconds(run))
        result = f"{ratio} MPL's time; first call {first:.1f} s"
        met = ratio.median <= 3 and bool(batch.converged.all())
        yield Row(f"{name}({', '.join(map(str, parameters))}), K = 10", result, "≤ 3×", met)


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
    ours = partial(jm.simulate, "brockwell-gordon", 10, 0.03, SIX_METHODS, 10 * N)
    first, table = once(ours)
    ratio = interleaved(pymare(10, 1).seconds, lambda: once(ours)[0] / 10, 5)
    result = (
        f"{N / ratio.denominator:,.0f} data sets a second, {ratio} PyMARE's point fits, on "
        f"{cores_had(ours, 1):.1f} cores; first call {first:.1f} s; "
        f"{table.failures.sum()} failures"
    )
    yield Row("six methods, K = 10, generation included", result, "≥ 12×", ratio.median >= 12)


def dask() -> Iterator[Row]:
    from distributed import Client, LocalCluster

    local = partial(jm.simulate, "brockwell-gordon", 10, [0, 0.03, 0.1], SIX_METHODS, 10 * N)
    workers = {"n_workers": cores(), "threads_per_worker": 1}
    with (
        LocalCluster(**workers, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        remote = partial(local, client=client)
        is_same = remote().equals(local())
        ratio = interleaved(warm_seconds(remote, 1), warm_seconds(local, 1), 5)
    result = f"{ratio.numerator:.1f} s, {ratio} the local time"
    yield Row("six methods, 3 million data sets", result, "≤ 1.3×", ratio.median <= 1.3 and is_same)


def sweep() -> Iterator[Row]:
    """Three ways to write a hyperparameter. The first value compiles, with no cache to help."""
    y, v, _ = (array[0] for array in brockwell_gordon(1, 24))
    mpl, half_normal = jm.core.penalties.mpl, jm.core.penalties.half_normal

    def exponential(psi: Array, v: Array, X: Array, rate: float) -> Array:
        return -rate * psi.sum()

    cases = {
        "MPL and a prior": lambda s: {
            "penalty": lambda t, v, X: mpl(t, v, X) + half_normal(s)(t, v, X)
        },
        "a closure": lambda s: {"penalty": lambda t, v, X: -t / s},
        "a partial, three-level": lambda s: {
            "penalty": partial(exponential, rate=s),
            "cluster": np.arange(24) // 3,
        },
    }
    with patch.dict(os.environ, JAXMETA_CACHE=""):
        for name, options in cases.items():
            first, *later = (
                once(partial(jm.fit, y, v, **options(s)))[0] for s in (0.5, 0.2, 0.3, 0.7)
            )
            share = max(later) / first
            yield Row(
                name, f"a further value takes {share:.3f} of the first", "< 0.15", share < 0.15
            )

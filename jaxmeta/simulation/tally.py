"""What is kept of the replicates: counts, sums and histograms, which add up in any order."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# A histogram is even in asinh{SHARPNESS · log(x/centre)}, from −REACH to REACH: bins are 0.13% wide
# at the centre and 1.3% at a factor of e, and span 14 powers of ten either way. The first bin
# holds exact zeros, and the last what lies beyond the others.
BINS = 1024
SHARPNESS = 10.0
REACH = 6.5
_STEP = 2 * REACH / (BINS - 2)


# Arrays by name, each with a row for each method. This is the layout of a saved part.
Tally = dict[str, Any]
Estimate = tuple[float, float]  # a value and its Monte Carlo standard error


@dataclass(frozen=True)
class Counted:
    """Adds up the replicates that are wanted and did not fail."""

    kept: Bool[Array, " n"]

    def count(self, condition: Bool[Array, " n"]) -> Int[Array, ""]:
        return jnp.sum(self.kept & condition, dtype=jnp.int32)

    def sums(self, *terms: Float[Array, " n"]) -> Float[Array, " m"]:
        """Of the finite values."""
        stacked = jnp.stack(terms)
        return jnp.where(self.kept & jnp.isfinite(terms[0]), stacked, 0.0).sum(axis=1)


def histogram(
    values: Float[Array, " n"], counted: Bool[Array, " n"], centre: Float[Array, ""]
) -> Int[Array, " BINS"]:
    x = SHARPNESS * jnp.log((values / centre).astype(jnp.float32))
    place = jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(x**2 + 1))  # XLA's own asinh is slow
    bins = 1 + jnp.clip((place + REACH) / _STEP, 0, BINS - 2).astype(jnp.int32)
    return (
        jnp.zeros(BINS, jnp.int32).at[jnp.where(values > 0, bins, 0)].add(counted.astype("int32"))
    )


def quantile(counts: Int[np.ndarray, " BINS"], level: float, centre: float) -> float:
    """Interpolated within its bin."""
    cumulative = np.cumsum(counts)
    rank = np.clip(level * cumulative[-1], 0.5, cumulative[-1] - 0.5)
    found = int(np.searchsorted(cumulative, rank))
    if found in (0, BINS - 1):
        return np.inf if found else 0.0
    place = (found - (cumulative[found] - rank) / counts[found]) * _STEP - REACH
    return float(centre * np.exp(np.sinh(place) / SHARPNESS))


def exact(tally: Tally) -> Tally:
    """With its sums as fractions, whose total does not depend on the order of addition."""
    as_fractions = np.frompyfunc(lambda x: Fraction(x) if np.isfinite(x) else x, 1, 1)
    return {name: as_fractions(a) if a.dtype.kind == "f" else a for name, a in tally.items()}


def add(total: Tally | None, more: Tally) -> Tally:
    """What either lacks, as a part of format 1 may, is not known for the two together."""
    return more if total is None else {n: total[n] + more[n] for n in total if n in more}


def size_of(tally: Tally) -> int:
    """The number of replicates behind it."""
    return int(tally["failures"][0] + tally["tau2_bins"][0].ravel()[:BINS].sum())


def share(count: float, n: float) -> Estimate:
    return count / n, np.sqrt(count * (n - count) / n**3)


def mean(total: float, squares: float, n: float, unit: float = 1.0) -> Estimate:
    return unit * total / n, unit * np.sqrt(np.maximum(squares - total**2 / n, 0.0)) / n


def root_mean(squares: float, fourths: float, n: float, unit: float) -> Estimate:
    square, error = mean(squares, fourths, n, unit**2)
    return np.sqrt(square), error and error / (2 * np.sqrt(square))


def median(counts: np.ndarray, centre: float) -> Estimate:
    """The error is half the distance between the quantiles one standard error either side of ½."""
    if not counts.any():
        return np.nan, np.nan
    step = 0.5 / np.sqrt(counts.sum())
    below, middle, above = (quantile(counts, 0.5 + shift, centre) for shift in (-step, 0, step))
    return middle, 0.0 if above == below else (above - below) / 2

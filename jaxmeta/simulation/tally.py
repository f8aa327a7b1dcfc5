"""What is kept of the replicates: counts, sums and histograms, which add up in any order."""

from fractions import Fraction
from typing import Any, NamedTuple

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


class Tally(NamedTuple):
    """Each field has a row for each method. This is the layout of a saved part."""

    failures: Any
    covered: Any
    rejected: Any  # at the null value, for power
    tau2_below: Any  # estimates under the true τ²
    tau2_sums: Any  # of the error, its square and its fourth power
    tau2_bins: Any
    width_sums: Any  # of the finite widths and their squares
    width_bins: Any


def histogram(
    values: Float[Array, " n"], counted: Bool[Array, " n"], centre: Float[Array, ""]
) -> Int[Array, " BINS"]:
    place = jnp.arcsinh(SHARPNESS * jnp.log((values / centre).astype(jnp.float32)))
    bins = 1 + jnp.clip((place + REACH) / _STEP, 0, BINS - 2).astype(jnp.int32)
    return (
        jnp.zeros(BINS, jnp.int32).at[jnp.where(values > 0, bins, 0)].add(counted.astype("int32"))
    )


def quantile(counts: Int[np.ndarray, " BINS"], share: float, centre: float) -> float:
    """Interpolated within its bin."""
    cumulative = np.cumsum(counts)
    rank = np.clip(share * cumulative[-1], 0.5, cumulative[-1] - 0.5)
    found = int(np.searchsorted(cumulative, rank))
    if found in (0, BINS - 1):
        return np.inf if found else 0.0
    place = (found - (cumulative[found] - rank) / counts[found]) * _STEP - REACH
    return float(centre * np.exp(np.sinh(place) / SHARPNESS))


def exact(tally: Tally) -> Tally:
    """With its sums as fractions, whose total does not depend on the order of addition."""
    as_fractions = np.frompyfunc(lambda x: Fraction(x) if np.isfinite(x) else x, 1, 1)
    return Tally(*(as_fractions(a) if a.dtype.kind == "f" else a for a in tally))


def add(total: Tally | None, more: Tally) -> Tally:
    return more if total is None else Tally(*(a + b for a, b in zip(total, more, strict=True)))

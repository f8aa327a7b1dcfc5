"""Fit and test one chunk of replicates, on the device.

The full fit, the restricted fit and the statistics are compiled apart. The first two hold the
solver, which is most of the compiling, and then serve ML and MPL, every null value and every list
of methods at that K.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmeta.inference.dataset import Dataset
from jaxmeta.inference.estimators import Estimator, Likelihood, Restricted
from jaxmeta.inference.inversion import invert
from jaxmeta.inference.question import Hypothesis, Question, Randomness, Test
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.covariance.kinds import Structure
from jaxmeta.numerics.least_squares import orthogonalise
from jaxmeta.simulation import tau2
from jaxmeta.simulation.generation import OWN_DRAWS, SHARED_DRAWS, Drawn, Origin, key_for
from jaxmeta.solvers.one_variance.maximum import Solution

# Consecutive replicates that share their normals, for a statistic that allows it.
BLOCK = 64

# Why a replicate fails: the first that applies. A saved part counts them in this order.
CAUSES = (
    "a variance is not positive, or a value is infinite",
    "too few studies are left",
    "studies are missing, and the penalty does not ignore them",
    "the columns of X are collinear",
    "no maximum was found",
    "the test or its interval failed",
)


class Chunk(NamedTuple):
    """Replicates, as one estimator is to see them."""

    drawn: Drawn
    structure: Structure
    takes_absent: Any  # whether the estimator can leave a study out
    weights: Any = None  # with several components, those that give the variance that is measured

    def each(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(data, *args)` of each replicate."""

        def one(drawn: Drawn, *args: Any) -> Any:
            y, v, *given = drawn
            X = given[0] if given else jnp.ones((len(y), 1), y.dtype)
            return function(Dataset(y, v, X, self.structure).without_nan(), *args)

        return jax.vmap(one)(self.drawn, *args)


@register_dataclass
@dataclass(frozen=True)
class StatisticSet:
    """Statistics that rest on one fit, and what to find beside their p-values."""

    statistics: tuple[str, ...] = field(metadata={"static": True})
    draws: int = field(metadata={"static": True})
    limits: bool = field(metadata={"static": True})
    tau2_interval: str | None = field(metadata={"static": True})


class Target(NamedTuple):
    """What a cell measures. New values do not compile again."""

    contrast: Contrast
    nulls: Any  # the truth, then the values for power
    alpha: Any
    tau2: Any


class Findings(NamedTuple):
    """What a method makes of a replicate. The last three are None unless they are wanted."""

    failure: Int[Array, "..."]  # 0, or a place in CAUSES counted from 1
    estimate: Float[Array, "..."]
    se: Float[Array, "..."]
    tau2: Float[Array, "..."]
    pvalues: Float[Array, "... m"]  # at each of the target's nulls
    df: Float[Array, "..."]
    lower: Any
    upper: Any
    tau2_covered: Any


def fit(chunk: Chunk, estimator: Estimator) -> Solution:
    return chunk.each(estimator)


def restrict(
    chunk: Chunk, estimator: Likelihood, contrast: Contrast, null: Float[Array, " 1"]
) -> Restricted:
    return chunk.each(lambda data: estimator.restricted(data, contrast, null))


def examine(
    chunk: Chunk,
    estimator: Estimator,
    fits: Solution | None,
    restricted: list[Restricted],
    statistic_set: StatisticSet,
    target: Target,
    indices: UInt32[Array, " n"],
    origin: Origin,
) -> list[Findings]:
    """For each statistic of the statistic_set. A fit that is not given is made here."""
    fits = fit(chunk, estimator) if fits is None else fits
    held = jax.tree.map(lambda *fits: jnp.stack(fits, axis=1), *restricted) if restricted else None

    def replicate(data: Dataset, fit: Solution, held: Any, key: Any) -> list[Findings]:
        question = Question(
            data, target.contrast, estimator, fit, Randomness(key, statistic_set.draws)
        )
        return _findings(question, held, statistic_set, target, chunk)

    if not any(STATISTICS[name].shares_draws for name in statistic_set.statistics):
        keys = jax.vmap(lambda index: key_for(origin, OWN_DRAWS, index))(indices)
        return chunk.each(replicate, fits, held, keys)

    def block(arrays: tuple[Any, ...]) -> list[Findings]:
        indices, drawn, *known = arrays
        key = key_for(origin, SHARED_DRAWS, indices[0] // BLOCK)
        return chunk._replace(drawn=drawn).each(partial(replicate, key=key), *known)

    arrays = indices, chunk.drawn, fits, held
    found = lax.map(block, jax.tree.map(lambda a: a.reshape(-1, BLOCK, *a.shape[1:]), arrays))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)


def _findings(
    question: Question,
    held: Restricted | None,
    statistic_set: StatisticSet,
    target: Target,
    chunk: Chunk,
) -> list[Findings]:
    data, fit, row = question.data, question.fit, question.contrast.rows[0]
    statistics = [STATISTICS[name] for name in statistic_set.statistics]
    tests = [((data.components and s.several) or s.prepare)(question) for s in statistics]
    variance = fit.tau2 if chunk.weights is None else jnp.sum(chunk.weights * fit.tau2)

    def pvalues_at(pair: tuple[Array, Restricted | None]) -> list[Array]:
        null, restricted = pair
        known = {} if restricted is None else {question.estimator.name: restricted}
        hypothesis = Hypothesis(data, question.contrast, null[None], known)
        return [test.at(hypothesis).pvalue for test in tests]

    covered = None
    if statistic_set.tau2_interval:
        covered = tau2.covers(statistic_set.tau2_interval, question, target.tau2, target.alpha)
    faults = _faults(data, fit, chunk.takes_absent)
    findings = []
    for test, pvalues in zip(tests, lax.map(pvalues_at, (target.nulls, held)), strict=True):
        limits: Any = (
            _limits(question, test, target.alpha) if statistic_set.limits else (None, None)
        )
        untested = jnp.isnan(pvalues).any()
        untested |= jnp.isnan(limits[1] - limits[0]) if statistic_set.limits else False
        failure = jnp.int32(0)
        for code, fault in reversed(list(enumerate([*faults, untested], 1))):
            failure = jnp.where(fault, code, failure)
        se = test.inflation * jnp.sqrt(jnp.sum(row[:, None] * fit.cov * row))
        numbers = jnp.sum(row * fit.beta), se, variance, pvalues, data.df
        findings.append(Findings(failure, *numbers, limits[0], limits[1], covered))
    return findings


def _faults(data: Dataset, fit: Solution, takes_absent: Any) -> list[Bool[Array, ""]]:
    """The first five of CAUSES."""
    failed, present = ~fit.converged, data.present
    sound = (data.v > 0) & jnp.isfinite(data.y) & jnp.isfinite(data.X).all(axis=1)
    spans = orthogonalise(data.X, present.astype(data.v.dtype)).spans(data.X)
    return [
        failed & (present & ~sound).any(),
        failed & (data.df < 1),
        ~takes_absent & ~present.all(),
        failed & ~spans,
        failed,
    ]


def _limits(question: Question, test: Test, alpha: Array) -> tuple[Any, Any]:
    sides, one_step = jnp.asarray([[-1.0], [1.0]], alpha.dtype), jnp.ones_like(alpha)
    lower, upper = lax.map(lambda side: invert(question, test, alpha, side, one_step).at[0], sides)
    return lower, upper

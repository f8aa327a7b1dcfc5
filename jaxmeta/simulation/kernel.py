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

from jaxmeta.inference.estimators import Likelihood
from jaxmeta.inference.inversion import invert
from jaxmeta.inference.question import Hypothesis, Question, Randomness, Test
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.model import STATIC, MetaRegression, Model
from jaxmeta.runtime.rows import Columns, each_row
from jaxmeta.simulation import tau2
from jaxmeta.simulation.generation import OWN_DRAWS, SHARED_DRAWS, Origin, key_for
from jaxmeta.simulation.own_method import STATISTICS, OwnMethod
from jaxmeta.solvers.solution import Null, Solution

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

    model: Model  # with the columns that they share
    drawn: Columns
    takes_absent: Any  # whether the estimator can leave a study out
    component: Any = None  # the place of the variance that is measured, if that is not the total

    def each(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(model, *args)` of each replicate."""
        return each_row(function, self.model, self.drawn, *args)


@register_dataclass
@dataclass(frozen=True)
class StatisticSet:
    """Statistics that rest on one fit, and what to find beside their p-values."""

    statistics: tuple[str, ...] = field(metadata=STATIC)
    draws: int = field(metadata=STATIC)
    limits: bool = field(metadata=STATIC)
    tau2_interval: str | None = field(metadata=STATIC)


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


def effects_of(chunk: Chunk) -> tuple[Float[Array, "n K"], Float[Array, "n K"]]:
    """y and v, for a method that takes the effects as normal and independent."""
    model: Any = chunk.model
    return jax.vmap(lambda row: model.with_columns(**row).effects())(chunk.drawn)


def fit(chunk: Chunk, estimator: Any, *null: Null) -> Solution:
    return chunk.each(lambda model: estimator(model, *null))


def restrict(chunk: Chunk, estimator: Likelihood, null: Null) -> Solution:
    unread: Any = None  # by any statistic
    return fit(chunk, estimator, null)._replace(cov=unread, peaks=unread)


def examine(
    chunk: Chunk,
    estimator: Any,
    fits: Solution | None,
    restricted: list[Solution],
    wanted: StatisticSet,
    target: Target,
    indices: UInt32[Array, " n"],
    origin: Origin,
) -> list[Findings]:
    """For each of the statistics. A fit that is not given is made here."""
    held = jax.tree.map(lambda *fits: jnp.stack(fits, axis=1), *restricted) if restricted else None

    def replicate(model: Any, fit: Any, held: Any, key: Any) -> list[Findings]:
        if fit is None:
            fit = estimator(model, key) if isinstance(estimator, OwnMethod) else estimator(model)
        randomness = Randomness(key, wanted.draws)
        question = Question.of(model, target.contrast, estimator, fit, randomness)
        return _findings(question, held, wanted, target, chunk)

    if not any(STATISTICS[name].shares_draws for name in wanted.statistics):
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
    question: Question, held: Solution | None, wanted: StatisticSet, target: Target, chunk: Chunk
) -> list[Findings]:
    model, fit = question.model, question.fit
    kind: Any = type(model) if len(question.contrast.basis) == model.p else Model
    forms: Any = [STATISTICS[name].form_for(kind) for name in wanted.statistics]
    tests = [form(question) for form in forms]
    row = question.contrast.rows[0]  # as sums, since small products do not vectorise
    estimate, se = jnp.sum(row * fit.beta), jnp.sqrt(jnp.sum(row[:, None] * fit.cov * row))
    variance = fit.tau2 if chunk.component is None else fit.psi[chunk.component]
    df = model.present.sum(dtype=variance.dtype) - model.p

    def pvalues_at(pair: tuple[Array, Solution | None]) -> list[Array]:
        null, restricted = pair
        known = {} if restricted is None else {question.estimator.name: restricted}
        hypothesis = Hypothesis(model, question.contrast, null[None], known)
        return [test.at(hypothesis).pvalue for test in tests]

    covered = None
    if wanted.tau2_interval:
        covered = tau2.covers(wanted.tau2_interval, question, target.tau2, target.alpha)
    faults = _faults(model, fit, chunk.takes_absent)
    findings = []
    for test, pvalues in zip(tests, lax.map(pvalues_at, (target.nulls, held)), strict=True):
        limits: Any = _limits(question, test, target.alpha) if wanted.limits else (None, None)
        untested = jnp.isnan(pvalues).any()
        untested |= jnp.isnan(limits[1] - limits[0]) if wanted.limits else False
        failure = jnp.int32(0)
        for code, fault in reversed(list(enumerate([*faults, untested], 1))):
            failure = jnp.where(fault, code, failure)
        numbers = estimate, test.inflation * se, variance, pvalues, df
        findings.append(Findings(failure, *numbers, limits[0], limits[1], covered))
    return findings


def _faults(model: Model, fit: Solution, takes_absent: Any) -> list[Bool[Array, ""]]:
    """The first five of CAUSES."""
    failed, present = ~fit.converged, model.present
    unsound = collinear = jnp.asarray(False)
    if isinstance(model, MetaRegression):
        unsound, collinear = ~model.is_sound(), ~model.has_full_rank()
    return [
        failed & unsound,
        failed & (present.sum() <= model.p),
        ~takes_absent & ~present.all(),
        failed & collinear,
        failed,
    ]


def _limits(question: Question, test: Test, alpha: Array) -> tuple[Any, Any]:
    sides, one_step = jnp.asarray([[-1.0], [1.0]], alpha.dtype), jnp.ones_like(alpha)
    lower, upper = lax.map(lambda side: invert(question, test, alpha, side, one_step).at[0], sides)
    return lower, upper

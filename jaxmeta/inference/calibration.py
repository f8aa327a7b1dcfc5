"""The penalized ratio test with a simulated cut-off, for one coefficient.

Under the null hypothesis the statistic's distribution depends on v, X and τ², and not on β. One
table of draws over τ², with common random numbers, therefore serves every null value.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxmeta.errors import InputError
from jaxmeta.inference.distributions import f_tail, monte_carlo_tail
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.inference.likelihood_ratio import ratio
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Randomness, Test
from jaxmeta.inference.resampling import simulate_draws
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.penalties.breakpoints import breakpoints_of
from jaxmeta.models.penalties.scale import has_own_scale
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, for_each, is_host, xp

GRID_POINTS, OWN_SCALE_GRID_POINTS = 14, 42
# The grid ends at this multiple of the largest variance, where the weights are equal to within 5%.
GRID_REACH = 20.0
# In log(v_min + τ²), of a table that has no end.
SPACING = 1 / 8

USELESS_SUPREMUM = (
    "statistic='exact' takes the largest p-value over all tau2. This penalty is bounded, or falls "
    "faster than a multiple of log(tau2), so at a large enough true tau2 its ratio exceeds any "
    "cut-off, and the test could never reject. Use 'calibrated', or a prior with a heavier tail, "
    "such as half_cauchy."
)


class _Table(NamedTuple):
    tau2: Float[Array, " G"]  # from 0, even in log(v_min + τ²)
    statistics: Float[Array, "draws G"]
    limit_weight: Scalar  # as τ² → ∞ the statistic is this times log{1 + t²/(K − p)}


def calibrated(question: Question) -> Test:
    """The tail probability at the restricted estimate of τ²: a parametric bootstrap."""
    smallest = question.model.v.min()

    def on_grid(statistic: Scalar, tau2: Scalar) -> Scalar:
        grid, tails = _table(question).tau2, _tails(question, statistic)
        inside = xp.interp(xp.log1p(tau2 / smallest), xp.log1p(grid / smallest), tails[:-1])
        nearness = xp.minimum((smallest + grid[-1]) / (smallest + tau2), 1.0)
        return nearness * inside + (1 - nearness) * tails[-1]

    def without_end(statistic: Scalar, tau2: Scalar) -> Scalar:
        """A prior may have no limit, or reach it late, so columns are drawn as they are needed."""
        place = xp.log1p(tau2 / smallest) / SPACING
        columns = for_each(column, xp.floor(place) + xp.arange(2, dtype=place.dtype))
        below, above = _simulated(question, columns.T, statistic)
        return below + (place - xp.floor(place)) * (above - below)

    def column(index: Scalar) -> Float[Array, " draws"]:
        memo, key = (question.memo, f"column {index}") if is_host() else ({}, "")
        if key not in memo:
            memo[key] = _column(*_given(question), smallest * xp.expm1(SPACING * index))
        return memo[key]

    if has_own_scale(question.likelihood.penalty):
        return _recalibrated(question, without_end)
    _table(question)
    return _recalibrated(question, on_grid)


def exact(question: Question) -> Test:
    """The largest tail probability over all τ² ≥ 0, the limit τ² → ∞ included.

    Where there is no such limit it refuses, or in compiled code gives NaN.
    """
    if is_host() and question.fit.converged:
        require_limit(question.model, question.likelihood.penalty)
    _table(question)
    return _recalibrated(question, lambda statistic, tau2: _tails(question, statistic).max())


def require_limit(model: RandomEffects, penalty: Penalty) -> None:
    """On the host, refuse a penalty under which `exact` could never reject."""
    if has_own_scale(penalty) and xp.isnan(_limit(model, penalty)[1]):
        raise InputError(USELESS_SUPREMUM)


def _recalibrated(question: Question, tail: Callable[[Scalar, Scalar], Scalar]) -> Test:
    estimator, fit = question.likelihood, question.fit

    def at(hypothesis: Hypothesis) -> Outcome:
        statistic = ratio(hypothesis, estimator, fit)
        pvalue = tail(statistic, hypothesis.fit(estimator).tau2)
        error = xp.sqrt(pvalue * (1 - pvalue) / question.randomness.draws)
        return Outcome(statistic, pvalue, hypothesis.shortfall(fit)[0], error)

    return Test(at, discrete=True)


def _simulated(question: Question, draws: Float[Array, "draws G"], statistic: Scalar) -> Array:
    # A draw that could not be fitted counts against rejecting.
    exceeding = xp.sum(~(draws < statistic), axis=0, dtype=statistic.dtype)
    return monte_carlo_tail(exceeding, question.randomness.draws)


def _tails(question: Question, statistic: Scalar) -> Float[Array, " G+1"]:
    """At each point of the grid, and in the limit."""
    table, df = _table(question), question.model.df
    limit = f_tail(df * xp.expm1(statistic / table.limit_weight), 1, df)
    return xp.append(_simulated(question, table.statistics, statistic), limit)


def _table(question: Question) -> _Table:
    """Call it before any loop, so that the loop does not draw it."""
    if "table" not in question.memo:
        own_scale = has_own_scale(question.likelihood.penalty)
        question.memo["table"] = (_by_columns if own_scale else _at_once)(*_given(question))
    return question.memo["table"]


def _given(question: Question) -> tuple[RandomEffects, Contrast, Likelihood, Randomness]:
    return question.model, question.contrast, question.likelihood, question.randomness


@compiled
def _limit(model: RandomEffects, penalty: Penalty) -> tuple[Scalar, Scalar]:
    """The scale past which only the penalty's tail matters, and the limit's weight or NaN.

    Far out the weights are equal, and a penalty that grows as c·log τ² takes 2c from K.
    """
    breakpoints, root_eps = (
        breakpoints_of(penalty, model.v, model.X),
        xp.finfo(model.v.dtype).eps ** 0.5,
    )
    scale = xp.maximum(xp.where(model.present, model.v, 0.0).max(), breakpoints.last)

    def growth(tau2: Scalar) -> Scalar:
        return jax.jvp(lambda tau2: penalty(tau2, model.v, model.X), (tau2,), (tau2,))[1]

    far = growth(scale / root_eps)
    if has_own_scale(penalty):
        steady = xp.abs(growth(scale / root_eps**1.5) - far) < 1e-2
        far = xp.where(steady & (breakpoints.high > scale / root_eps**1.5), far, xp.nan)
    return scale, model.df + model.X.shape[1] - 2 * far


def _grid(model: RandomEffects, scale: Scalar, points: int) -> Float[Array, " points"]:
    span = xp.log1p(GRID_REACH * scale / model.v.min())
    return model.v.min() * xp.expm1(span * xp.linspace(0, 1, points, dtype=span.dtype))


@partial(compiled, busy=True)
def _at_once(
    model: RandomEffects, contrast: Contrast, estimator: Likelihood, randomness: Randomness
) -> _Table:
    scale, limit_weight = _limit(model, estimator.penalty)
    grid = _grid(model, scale, GRID_POINTS)
    statistics = simulate_draws(
        _null_statistics, len(model.y), randomness, model, contrast, estimator, grid
    )
    return _Table(grid, statistics, limit_weight)


def _by_columns(
    model: RandomEffects, contrast: Contrast, estimator: Likelihood, randomness: Randomness
) -> _Table:
    scale, limit_weight = _limit(model, estimator.penalty)
    grid = _grid(model, scale, OWN_SCALE_GRID_POINTS)
    columns = for_each(partial(_column, model, contrast, estimator, randomness), grid)
    return _Table(grid, columns.T, limit_weight)


@partial(compiled, busy=True)
def _column(
    model: RandomEffects,
    contrast: Contrast,
    estimator: Likelihood,
    randomness: Randomness,
    tau2: Scalar,
) -> Float[Array, " draws"]:
    given = model, contrast, estimator, tau2[None]
    return simulate_draws(_null_statistics, len(model.y), randomness, *given)[:, 0]


def _null_statistics(
    normals: Float[Array, "draws K"],
    model: RandomEffects,
    contrast: Contrast,
    estimator: Likelihood,
    grid: Float[Array, " G"],
) -> Float[Array, "draws G"]:
    def one(normals: Float[Array, " K"], tau2: Scalar) -> Scalar:
        drawn = model.with_columns(y=model.covariance(tau2).draw(normals))
        hypothesis = Hypothesis(drawn, contrast, xp.zeros(1, tau2.dtype))
        return ratio(hypothesis, estimator, estimator(drawn))

    # One `vmap` and not two, each of which would trace the solver.
    pairs = xp.repeat(normals, len(grid), axis=0), xp.tile(grid, len(normals))
    return jax.vmap(one)(*pairs).reshape(len(normals), len(grid))

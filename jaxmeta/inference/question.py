"""What a statistic is given and what it returns.

A statistic is a function from a `Question` to a `Test`. It does at once the work that no null
value affects, so that an interval, which tries many, pays for that work once. A hypothesis
remembers its restricted fits, so statistics in one kernel share them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from jaxmeta.inference.distributions import Tail
from jaxmeta.inference.estimators import Estimator, Likelihood, is_least_squares
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.model import Beta, Model, Psi, joined
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, xp
from jaxmeta.solvers.solution import Null, Solution


@dataclass(frozen=True)
class Hypothesis:
    """γ = null."""

    model: Any  # of the class that the statistic needs
    contrast: Contrast
    null: Float[Array, " q"]
    _fits: dict[str, Solution] = field(default_factory=dict)

    def fit(self, estimator: Likelihood) -> Solution:
        if estimator.name not in self._fits:
            self._fits[estimator.name] = estimator(self.model, Null(self.contrast, self.null))
        return self._fits[estimator.name]

    def shortfall(self, fit: Solution) -> Float[Array, " q"]:
        """γ̂ − null."""
        return self.contrast.rows @ fit.beta - self.null


@register_dataclass
@dataclass(frozen=True)
class Randomness:
    """For the statistics that simulate."""

    key: Any  # a JAX key, or the seed of one
    draws: int = field(metadata={"static": True})


@dataclass(frozen=True)
class Question:
    """Which parameters of which model are tested, and after which fit."""

    model: Any  # of the class that the statistic needs
    contrast: Contrast
    estimator: Estimator
    fit: Solution
    randomness: Randomness
    memo: dict[str, Any] = field(default_factory=dict)  # work that two statistics have in common

    @classmethod
    def of(
        cls,
        model: Model,
        contrast: Contrast,
        estimator: Estimator,
        fit: Solution,
        randomness: Randomness,
    ) -> "Question":
        """If a component is tested, the fit's `beta` and `cov` become those of all of θ."""
        if len(contrast.basis) > model.p:
            of_theta = _inverse_curvature(model, estimator.penalty, fit.beta, fit.psi)
            is_component = xp.arange(len(of_theta)) >= model.p
            cov = xp.where(
                is_component[:, None] & is_component, of_theta, xp.pad(fit.cov, (0, model.d))
            )
            fit = fit._replace(beta=joined(fit.beta, fit.psi), cov=cov)
        return cls(model, contrast, estimator, fit, randomness)

    @property
    def is_regression(self) -> bool:
        """Whether, at fixed components, the tested parameters are found by least squares."""
        tests_beta = len(self.contrast.basis) == self.model.p
        return tests_beta and is_least_squares(self.model, self.estimator)

    @property
    def estimate(self) -> Float[Array, " q"]:
        return self.contrast.rows @ self.fit.beta

    @property
    def se(self) -> Float[Array, " q"]:
        rows = self.contrast.rows
        return xp.sqrt(xp.abs(xp.sum(rows @ self.fit.cov * rows, axis=1)))

    def extent(self) -> "Extent":
        """Where the tested parameters' limits are to be looked for."""
        se = self.se
        if self.is_regression:
            return Extent(se, *(xp.full_like(se, end) for end in (-xp.inf, xp.inf, xp.inf)))
        places = self.contrast.order[-len(se) :]
        ranges = self.model.ranges(self.estimator.penalty, self.fit.psi)
        lower, upper, _, step, far = (field[places] for field in ranges)
        return Extent(xp.where((se > 0) & (se < step), se, step), lower, upper, far * step)

    @property
    def likelihood(self) -> Likelihood:
        assert isinstance(self.estimator, Likelihood)
        return self.estimator

    def suppose(self, null: Float[Array, " q"]) -> Hypothesis:
        return Hypothesis(self.model, self.contrast, null)


class Extent(NamedTuple):
    unit: Float[Array, " q"]  # the standard error, unless a bound or a limit has spoilt it
    lower: Float[Array, " q"]
    upper: Float[Array, " q"]
    far: Float[Array, " q"]  # a value that is accepted this far from the estimate has no limit


@compiled
def _inverse_curvature(model: Model, penalty: Penalty, beta: Beta, psi: Psi) -> Float[Array, "n n"]:
    return model.inverse_curvature(penalty, beta, psi)


class Outcome(NamedTuple):
    statistic: Scalar
    pvalue: Scalar  # two-sided
    sign: Scalar  # positive where the evidence is that γ exceeds its null value
    error: Scalar | None = None  # of a simulated p-value
    tail: Tail | None = None  # for a p-value that can underflow
    one_cluster: Any = None  # whether a robust test rests on one, once that has been looked for


class Test(NamedTuple):
    """A statistic that is ready to try null values."""

    at: Callable[[Hypothesis], Outcome]
    inflation: Scalar | float = 1.0  # of the fit's standard errors
    # Given α, the likelihood ratio past which it rejects, if that alone decides.
    cutoff: Callable[[Scalar], Scalar] | None = None
    monotone: bool = False  # the p-value falls all the way from γ̂, whatever the likelihood does
    irregular: bool = False  # the p-value may rise again even where the likelihood falls
    discrete: bool = False  # the p-value is a count

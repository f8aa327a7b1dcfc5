"""What the runtime runs: functions of one data set, its estimator and its fit.

A single fit runs them on the host, and a large batch compiles them under `vmap`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float

from jaxmeta.inference import components, heterogeneity, knapp_hartung, robust
from jaxmeta.inference.estimators import Estimator, Likelihood, is_least_squares
from jaxmeta.inference.inversion import Limit, invert
from jaxmeta.inference.pooling import Pooling
from jaxmeta.inference.question import Extent, Outcome, Question, Randomness, Test
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.covariance.kinds import Covariance, solve
from jaxmeta.models.model import Beta, MetaRegression, Model, Psi, Theta
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, for_each, xp
from jaxmeta.solvers.solution import Solution
from jaxmeta.tracing.tiles import tiled


@register_dataclass
@dataclass(frozen=True)
class Request:
    """Which statistic, for which parameters."""

    prepare: Callable[[Question], Test] = field(metadata={"static": True})
    randomness: Randomness  # with no draws unless the statistic simulates
    contrast: Contrast

    def ask(self, model: Model, estimator: Estimator, fit: Solution) -> tuple[Question, Test]:
        question = Question.of(model, self.contrast, estimator, fit, self.randomness)
        return question, self.prepare(question)


def fit(model: Model, estimator: Estimator, _: None) -> Solution:
    return estimator(model)


def working_covariance(
    model: MetaRegression, estimator: Estimator, fit: Solution, psi: Psi
) -> Covariance:
    """Σ at these components, in the normal model that weighs the studies as this fit does."""
    normal = model.working(fit.beta, fit.psi)
    normal = estimator.reweighted(normal) if isinstance(estimator, Pooling) else normal
    own: Any = psi if normal.psi_shape == model.psi_shape else model.heterogeneity(psi)
    return normal.covariance(own)


def weights(model: MetaRegression, estimator: Estimator, fit: Solution) -> Float[Array, " K"]:
    """The row sums of Σ⁻¹: what each effect weighs in a mean."""
    return solve(working_covariance(model, estimator, fit, fit.psi), xp.ones_like(model.y))


def variances_of_means(
    model: Normal, estimator: Estimator, fit: Solution, rows: Float[Array, "n p"]
) -> Float[Array, " n"]:
    if not is_least_squares(model, estimator):
        return xp.sum(rows @ fit.cov * rows, axis=1)
    return model.regression(fit.psi).basis.variances(rows)


def outcomes(
    model: Model, estimator: Estimator, fit: Solution, request: Request, nulls: Float[Array, "m q"]
) -> Outcome:
    question, test = request.ask(model, estimator, fit)
    return for_each(lambda null: test.at(question.suppose(null)), nulls)


def limits(
    model: Model,
    estimator: Estimator,
    fit: Solution,
    request: Request,
    alpha: Scalar,
    directions: Float[Array, "m q"],
    steps: Scalar,
) -> tuple[Limit, Float[Array, "m q"]]:
    """The limit in each direction, and its Monte Carlo error."""
    question, test = request.ask(model, estimator, fit)
    draws = request.randomness.draws

    def towards(direction: Float[Array, " q"]) -> tuple[Limit, Float[Array, " q"]]:
        limit = invert(question, test, alpha, direction, steps)
        if not draws:
            return limit, xp.zeros_like(limit.at)
        # The limits at one standard error of the simulated level either way.
        error = xp.sqrt(alpha * (1 - alpha) / draws)
        if not test.discrete:
            error = xp.asarray(test.at(question.suppose(limit.at)).error)
        alphas = xp.clip(alpha + xp.stack([-error, error]), 1 / (draws + 1), 1 - 1e-6)
        wide, narrow = for_each(
            lambda level: invert(question, test, level, direction, xp.ones_like(steps)).at, alphas
        )
        return limit, xp.where(wide == narrow, 0.0, xp.abs(wide - narrow) / 2)

    return for_each(towards, directions)


def inflation(model: Model, estimator: Estimator, fit: Solution, request: Request) -> Scalar:
    """The statistic's standard error over the fit's."""
    return xp.asarray(request.ask(model, estimator, fit)[1].inflation)


def estimate_and_extent(
    model: Model, estimator: Estimator, fit: Solution, contrast: Contrast
) -> tuple[Float[Array, " q"], Extent]:
    question = Question.of(model, contrast, estimator, fit, Randomness(None, 0))
    return question.estimate, question.extent()


def reported(model: Model, estimator: Estimator, fit: Solution) -> Float[Array, " d"]:
    return model.reported(fit.psi)


def component_ratios(
    model: Model, estimator: Likelihood, fit: Solution, component: Array, values: Float[Array, " m"]
) -> Float[Array, " m"]:
    refit = partial(estimator, model)
    return for_each(partial(components.component_ratio, model, refit, fit, component), values)


def component_limits(
    model: Model, estimator: Likelihood, fit: Solution, alpha: Scalar, component: Array
) -> Limit:
    # Only one variance has a profile that is cheap enough to gain from tiles.
    limits = components.component_limits if model.psi_shape else tiled(components.component_limits)
    return limits(model, estimator, fit, alpha, component)


def cochran(model: MetaRegression, estimator: Estimator, fit: Solution) -> heterogeneity.Spread:
    return heterogeneity.cochran(model.working())


def q_profile(
    model: RandomEffects, estimator: Estimator, fit: Solution, alpha: Scalar
) -> heterogeneity.Spread:
    return tiled(heterogeneity.with_q_profile)(model, alpha)


def fits_exactly(model: Normal, estimator: Estimator, fit: Solution) -> Bool[Array, ""]:
    return knapp_hartung.fits_exactly(model, fit.psi)


def rests_on_one_cluster(
    model: Normal, estimator: Estimator, fit: Solution, rows: Float[Array, "q p"]
) -> Bool[Array, ""]:
    return tiled(robust.rests_on_one_cluster)(model, rows, fit.psi)


def objective(model: Model, estimator: Estimator, fit: Solution, penalty: Penalty) -> Scalar:
    """At the fit, under another penalty."""
    return _objective(model, penalty, fit.beta, fit.psi)


@compiled
def _objective(model: Model, penalty: Penalty, beta: Beta, psi: Psi) -> Scalar:
    return model.objective(penalty, beta, psi)


def first_order_bias(model: Model, estimator: Likelihood, fit: Solution) -> Theta:
    return model.penalized_bias(estimator.penalty, fit.beta, fit.psi)

"""The declared likelihood's derivatives, beside their closed forms and finite differences."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.errors import InputError
from jaxmeta.gradients.finite_differences import jacobian
from jaxmeta.gradients.pairs import Pair, Theta
from jaxmeta.inference.estimators import MPL
from jaxmeta.models.covariance.kinds import Diagonal
from jaxmeta.models.model import Model
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.built_in import NO_PENALTY
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.runtime.compiling import run
from jaxmeta.solvers.box_newton import expanded


def pairs_at(
    model: Model, penalty: Penalty, theta: Theta, closed: dict[str, Any]
) -> Iterator[Pair]:
    """The last pair is for the equations that the fit solves."""
    ours = run(_by_autodiff, model, penalty, theta, light=True)
    information = ours.get("expected information", ours["observed information"])
    spread = np.sqrt(np.abs(np.diag(information)))
    spread = np.where(spread > 0, spread, 1.0)
    spreads, steps = np.outer(spread, spread), 0.25 / spread

    slopes = jacobian(lambda at: run(_antiderivatives, model, theta, at, light=True), theta, steps)
    score, (observed, *expected) = slopes[0], -slopes[2:].reshape(-1, *spreads.shape)
    numerical = {"score": score, "observed information": observed}
    numerical |= dict(zip(["expected information"], expected, strict=False))
    scales = {"score": spread, "observed information": spreads, "expected information": spreads}
    if closed:  # Σ is then linear in ψ, so that Firth's adjustment is the slope of the MPL penalty
        errors = np.sqrt(np.diag(np.linalg.inv(information / spreads))) / spread
        scales |= {"first-order bias": errors, "adjusted score": spread}
        numerical["adjusted score"] = score + slopes[1]
        for matrix in expected:
            scaled = np.linalg.solve(matrix / spreads, slopes[1] / spread)
            numerical["first-order bias"] = -scaled / spread
    for name, scale in scales.items():
        for against, others in ("closed form", closed), ("finite differences", numerical):
            if name in others:
                yield Pair(name, against, ours[name], others[name], scale)
    if closed:
        gradient = ours["gradient of ℓ*"]
        yield Pair("adjusted score", "gradient of ℓ*", ours["adjusted score"], gradient, spread)
    if not (closed and penalty == MPL.penalty):
        slope = score + _penalty_slope(model, penalty, theta, steps)
        yield Pair("penalized score", "finite differences", ours["penalized score"], slope, spread)


def _by_autodiff(model: Model, penalty: Penalty, theta: Array) -> dict[str, Array]:
    _, score, observed = expanded(lambda at: model.loglik(*model.split(at)), theta)

    def penalized_score(penalty: Penalty) -> Array:
        return score + jax.jacfwd(lambda at: _penalty(model, penalty, at))(theta)

    found = {"score": score, "observed information": observed}
    if isinstance(model, Normal) and model.has_expectations:
        information, bias = model.information_and_bias(*model.split(theta))
        found |= {
            "expected information": information,
            "first-order bias": bias,
            "adjusted score": score - information @ bias,
            "gradient of ℓ*": penalized_score(MPL.penalty),
        }
    return found | {"penalized score": penalized_score(penalty)}


def _antiderivatives(model: Model, truth: Array, theta: Array) -> Array:
    """ℓ, the MPL penalty, s and, where it can be had, the mean of s when `truth` holds."""

    def score_of(model: Model) -> Array:
        return jax.jacfwd(lambda at: model.loglik(*model.split(at)))(theta)

    mpl = _penalty(model, MPL.penalty if isinstance(model, Normal) else NO_PENALTY, theta)
    parts, (beta, psi) = (
        [model.loglik(*model.split(theta)), mpl, score_of(model)],
        model.split(truth),
    )
    if isinstance(model, Normal) and isinstance(covariance := model.covariance(psi), Diagonal):
        # The score is a sum of quadratics in single effects, so two outcomes give its exact mean.
        mean, deviations = model.X @ beta, jnp.sqrt(covariance.variances)
        above, below = (score_of(model.with_columns(y=mean + s * deviations)) for s in (1, -1))
        parts.append((above + below) / 2)
    return jnp.hstack(parts)


def _penalty(model: Model, penalty: Penalty, theta: Array) -> Array:
    return model.penalize(penalty, *model.split(theta))


def _penalty_slope(model: Model, penalty: Penalty, theta: Theta, steps: Theta) -> Theta:
    """By finite differences, which must not cross a barrier at a lower bound."""

    def value_at(theta: Theta) -> np.ndarray:
        return run(_penalty, model, penalty, theta, light=True)

    if not np.isfinite(value := value_at(theta)):
        raise InputError(
            f"penalty is {value} at theta = {theta.tolist()}. Pass a theta where it is finite."
        )
    room = theta - model.bounds()[0]
    return jacobian(value_at, theta, np.where(room > 0, np.minimum(steps, room / 4), steps))

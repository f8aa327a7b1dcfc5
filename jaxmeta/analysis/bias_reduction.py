"""The bias-reduced estimate of a user's model, for one fit or a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Fitted
from jaxmeta.core.model import BETTER_RULE, NEEDS_RULE
from jaxmeta.errors import InputError
from jaxmeta.models.expectations import MAX_RULE_ERROR
from jaxmeta.models.model import Beta
from jaxmeta.models.own import OwnModel
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled
from jaxmeta.numerics.linalg import inverse
from jaxmeta.solvers.adjusted_score import Terms, find_adjusted_root
from jaxmeta.solvers.solution import Solution

MAX_STEPS = 100
NO_ROOT = (
    "No root of the adjusted score was found. The bias-reduced estimate may be infinite, or the "
    "rule may not suit the model."
)


class BiasReduced(NamedTuple):
    """Roots of Firth's adjusted score, with a column for each parameter.

    Attributes:
        estimate: The roots.
        se: Their standard errors, from the expected information.
    """

    estimate: Float[np.ndarray, "*N p"]
    se: Float[np.ndarray, "*N p"]


def check_rule(fit: Fitted) -> None:
    """Refuse a model whose rule is missing, or inadequate at the estimate."""
    if fit.model.nodes is None:
        raise InputError(NEEDS_RULE)
    error = fit.runner.run(lambda model, _, found: _rule_error(model, found.beta))
    if not error <= MAX_RULE_ERROR:
        raise InputError(_inadequate(error))


def bias_reduced(fit: Fitted) -> BiasReduced:
    if fit.model.nodes is None:
        raise InputError(NEEDS_RULE)
    found, converged, error = fit.runner.run(_kernel)
    failed = ~(converged & (error <= MAX_RULE_ERROR))
    if failed.any():
        row = np.unravel_index(failed.argmax(), failed.shape)
        cause = _inadequate(error[row]) if converged[row] else NO_ROOT
        if not failed.ndim:
            raise InputError(cause)
        warn(f"The bias-reduced estimate is NaN for {failed.sum():,} rows. Row {row[0]}: {cause}")
    return BiasReduced(*(np.where(failed[..., None], np.nan, array) for array in found))


def _inadequate(error: float) -> str:
    return (
        f"The rule is inadequate here (rule_error = {error:.2g}), so the adjustment would be "
        f"wrong. {BETTER_RULE}"
    )


def _kernel(model: OwnModel, _: Any, fit: Solution) -> tuple[Any, ...]:
    return _root(model, fit.beta)


@compiled
def _root(model: OwnModel, estimate: Beta) -> tuple[tuple[Array, Array], Array, Scalar]:
    """From the fit, or from the user's start where that failed, as under separation."""

    def terms_at(theta: Beta) -> Terms:
        found = model.derivatives(theta)
        loglik, score = jax.value_and_grad(model.loglik)(*model.split(theta))
        return Terms(loglik, score, found.adjustment(), found.information())

    start = jnp.where(jnp.isnan(estimate), model.start, estimate)
    root, (converged, _) = find_adjusted_root(terms_at, start, MAX_STEPS, model.bounds())
    found = model.derivatives(root)
    errors = jnp.sqrt(jnp.diag(inverse(found.information())))
    return (root, errors), converged, found.rule_error()


@compiled
def _rule_error(model: OwnModel, theta: Beta) -> Scalar:
    return model.derivatives(theta).rule_error()

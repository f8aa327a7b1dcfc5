"""Say what is wrong with a user's penalty, if anything is."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Estimator, Likelihood
from jaxmeta.models.model import Model
from jaxmeta.models.penalties.breakpoints import breakpoints_of
from jaxmeta.models.penalties.built_in import NO_PENALTY
from jaxmeta.models.penalties.own import untraced
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.runtime.compiling import run
from jaxmeta.solvers.one_variance.profile import Profile
from jaxmeta.solvers.solution import Solution

# Where the objective is probed, as multiples of the τ² past which the likelihood only falls.
PROBES = np.append(0.0, 10.0 ** np.arange(-16, 14.1, 0.25))
PLAUSIBLE = PROBES <= 10


def check_penalty(model: RandomEffects, estimator: Estimator, failed: bool) -> None:
    """Refuse a penalty that is NaN where the data put τ²; after a failed fit, find the cause."""
    if not (estimator.own or (failed and estimator.has_likelihood)):
        return
    tau2, objective = run(_probe, model, estimator, light=True)
    if not np.isfinite(tau2).all():
        return
    undefined = np.isnan(objective) & (tau2 > 0) & (failed | PLAUSIBLE)
    if undefined.any():
        raise InputError(
            f"The penalty returns NaN at tau2 = {tau2[undefined][0]:.3g}. It must be a number for "
            "every tau2 > 0. To rule a range out, return -inf there, with jnp.where."
        )
    if not failed:
        return
    if np.isfinite(jump := run(_jump, model, estimator, light=True)):
        raise InputError(
            f"The penalty jumps at tau2 = {jump:.6g}. It may jump only at tau2 = 0, and to -inf at "
            "the ends of one allowed range. Make it continuous, or fit each range separately."
        )
    if np.isneginf(objective[1:]).all():
        raise InputError(
            "The penalty is -inf at every tau2 tried. It must be finite on a range of tau2 whose "
            "ends are at least 5% apart, or 30% if they depend on v."
        )
    at_zero = np.isposinf(objective[0]) or objective[1] > objective[9] + 1e-3 > -np.inf
    at_zero &= not objective[1] <= objective[0] < np.inf
    if at_zero or np.isposinf(objective).any() or objective[-1] >= objective[-9] - 1e-6 > -np.inf:
        raise InputError(
            f"The penalty makes the objective unbounded, or leaves it with no maximum: it keeps "
            f"rising as tau2 {'falls to 0' if at_zero else 'grows'}. Check the penalty's sign, or "
            "weaken it."
        )


def _jump(model: RandomEffects, estimator: Likelihood) -> Float[Array, ""]:
    return breakpoints_of(estimator.penalty, model.v, model.X, model.fixed_effect().beta).jump


def _probe(
    model: RandomEffects, estimator: Likelihood
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The objective along τ², with β at weighted least squares."""
    tau2 = Profile(model, NO_PENALTY).upper_bound() * jnp.asarray(PROBES)
    return tau2, jax.lax.map(
        lambda t: model.objective(estimator.penalty, model.regression(t).beta, t), tau2
    )


def step_through(model: Model, function: PenaltyFunction, fit: Solution) -> None:
    """Call the function itself at the fit, or else at a start, for a debugger or for `print`."""
    with jax.enable_x64(True):
        model, beta, psi = jax.tree.map(jnp.asarray, (model, fit.beta, fit.psi))
        if not fit.converged:
            (space,) = model.spaces(NO_PENALTY, jnp.full(model.d, jnp.nan))
            model, beta, psi = model.placed(space, space.starts.mean(axis=0))
        model.penalize(untraced(function, model.signature()), beta, psi)

"""The solver that runs, held to the declared objective: its values, its slopes and its answer."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.gradients.pairs import Pair, Theta
from jaxmeta.gradients.points import plain_space
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.models.model import Model, Space
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.runtime.compiling import run
from jaxmeta.runtime.rows import each_row
from jaxmeta.runtime.single import Single
from jaxmeta.solvers.box_newton import Local, expanded
from jaxmeta.solvers.choice import AUTODIFF
from jaxmeta.solvers.general import off_boundary
from jaxmeta.solvers.solution import Solution


def pairs_at(model: Model, estimator: Likelihood, theta: Theta) -> Iterator[Pair]:
    """A tuned solver's own view of the objective at θ's components, with β at its best."""
    if estimator.solver_for(type(model)).probe is None:
        return
    declared, scale, seen = run(_profiles, model, estimator, theta, light=True)
    for name, (value, slope) in seen.items():
        if value is not None:
            yield Pair("objective", name, declared.value, value, 1.0)
        if slope is not None:
            yield Pair("profile slope", name, declared.slope[model.p :], slope, scale[model.p :])


def _profiles(model: Any, estimator: Likelihood, theta: Array) -> tuple[Local, Array, Any]:
    space, psi, probe = (
        plain_space(model),
        model.split(theta)[1],
        estimator.solver_for(type(model)).probe,
    )
    x = off_boundary(model.located(space, model.regression(psi).beta, psi), space)
    assert probe is not None
    return *_around(model, estimator.penalty, space, x), probe(
        model, estimator.penalty, x[model.p :]
    )


def _around(model: Model, penalty: Penalty, space: Space, x: Array) -> tuple[Local, Array]:
    """The declared objective in these coordinates, and the natural size of its slope."""

    def value(x: Array) -> Array:
        placed, beta, psi = model.placed(space, x)
        return placed.objective(penalty, beta, psi)

    local = expanded(value, x)
    longest_step = space.stride + space.growth * jnp.abs(x)
    return local, jnp.sqrt(jnp.abs(jnp.diag(local.curvature))) + 1 / longest_step


def answers(fit: Single) -> Iterator[Pair]:
    """The slope is zero at each answer, and no solver finds a higher one. None if all fail."""
    model, estimator = fit.model, fit.bound.at(len(fit.model.y))
    solver = estimator.solver_for(type(model))
    found = {f"{solver.name} solver": fit.solution}
    if solver.has_shortcut:
        found[f"{solver.name} solver in a batch"] = run(_in_a_batch, model, estimator, light=True)
    values = [solution.value for solution in found.values()]
    if solver is not AUTODIFF:
        given: Any = fit.bound.estimator
        values.append(fit.refit(replace(given, solver=AUTODIFF.name)).solution.value)
    if np.isnan(values).all():
        return
    for name, solution in found.items():
        slope, scale = run(
            _slope_at, model, estimator.penalty, solution.beta, solution.psi, light=True
        )
        yield Pair("slope at the fit", name, slope, np.zeros_like(slope), scale)
        yield Pair("maximum", name, np.nanmax(values), solution.value, 1.0)


def _in_a_batch(model: Model, estimator: Likelihood) -> Solution:
    fits = each_row(estimator, model, {"y": jnp.stack([model.y] * 2)})
    return jax.tree.map(lambda array: array[0], fits)


def _slope_at(model: Model, penalty: Penalty, beta: Array, psi: Array) -> tuple[Array, Array]:
    """0 where it points out of a bound."""
    space = model.spaces(penalty, jnp.full(model.d, jnp.nan))[-1]
    x = model.located(space, beta, psi)
    local, scale = _around(model, penalty, space, off_boundary(x, space))
    slope = model.stationarity(penalty, off_boundary(x, space), local.slope)
    is_held = ((x <= space.lower) & (slope < 0)) | ((x >= space.upper) & (slope > 0))
    is_held |= x < space.lower  # at 0, which a prior may set apart from its other values
    return jnp.where(is_held, 0.0, slope), jnp.where(is_held, 1.0, scale)

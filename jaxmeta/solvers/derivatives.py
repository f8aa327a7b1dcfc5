"""The derivative of a fit, for any model and solver, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxmeta.models.model import Model, Theta
from jaxmeta.models.penalties.built_in import NO_PENALTY
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.implicit import implicit_root
from jaxmeta.solvers.general import off_boundary
from jaxmeta.solvers.solution import Solution, solution_at

Find = Callable[[Model, Penalty], Solution]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_fit(find: Find, model: Model, penalty: Penalty) -> Solution:
    """`find(model, penalty)`, under `grad` too. The search itself is never differentiated."""
    return find(model, penalty)


@differentiable_fit.defjvp
def _derivative(find: Find, primals: tuple[Model, Penalty], tangents: Any) -> tuple[Solution, Any]:
    """A parameter at a bound stays there, and the others move so that their slopes stay zero."""
    solution = differentiable_fit(find, *primals)
    fixed, beta, psi = jax.lax.stop_gradient((primals[0], solution.beta, solution.psi))
    (space,) = fixed.spaces(NO_PENALTY, jnp.full(fixed.d, jnp.nan, beta.dtype))
    found = fixed.located(space, beta, psi)
    free = (found > space.lower) & (found < space.upper)
    if space.coordinates is not None:
        free = free.at[fixed.p :].min(~space.coordinates.is_idle(found[fixed.p :]))

    def fit(model: Model, penalty: Penalty) -> Solution:
        def objective(x: Theta) -> Scalar:
            placed, beta, psi = model.placed(space, x)
            return placed.objective(penalty, beta, psi)

        def conditions(x: Theta) -> Theta:
            inside = jnp.where(free, x, off_boundary(found, space))
            slope = model.stationarity(penalty, inside, jax.jacfwd(objective)(inside))
            return jnp.where(free, -slope, x - found)

        x, _ = implicit_root(conditions, lambda x: (x, ()), found)
        placed, beta, psi = model.placed(space, jnp.where(free, x, found))
        return solution_at(placed, penalty, beta, solution.peaks.at[0].set(psi))

    return solution, jax.jvp(fit, primals, tangents)[1]

"""A fit as a pure function."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxmeta.errors import InputError
from jaxmeta.models.model import Model
from jaxmeta.models.penalties.built_in import mpl
from jaxmeta.models.penalties.own import as_penalty
from jaxmeta.models.penalties.signature import Penalty, PenaltyFunction
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import as_floats
from jaxmeta.solvers.choice import Solver, choose_solver
from jaxmeta.solvers.derivatives import differentiable_fit
from jaxmeta.solvers.solution import Solution


def solve(
    y: ArrayLike,
    v: ArrayLike,
    X: ArrayLike | None = None,
    penalty: PenaltyFunction = mpl,
    *,
    solver: str | None = None,
) -> Solution:
    """Maximise ℓ(β, τ²) + penalty over β and τ² ≥ 0.

    The default solver profiles β out and returns the global maximum, with τ² exactly 0 at the
    boundary. It works under `jit`, `vmap` and `grad`, also with respect to values that the penalty
    closes over, and computes in the dtype of its arguments. Values are not checked: data that
    cannot be fitted give NaN and `converged=False`. For any other model, see `Fit.solve`.

    The arguments are as for `fit`.

    Returns:
        The estimates and the maximum, as JAX arrays.

    Examples:
        >>> with jax.enable_x64(True):
        ...     print(jm.core.solve(jnp.array([-2.0, 0.0, 2.0]), jnp.ones(3)).tau2.round(4))
        3.0
    """
    y, v = as_floats(y, v)
    y, v, X = as_floats(y, v, jnp.ones((y.size, 1), y.dtype) if X is None else X)
    if y.ndim != 1 or v.shape != y.shape or X.ndim != 2 or len(X) != len(y):
        raise InputError(
            f"solve takes y and v of shape (K,) and X of shape (K, p), not {y.shape}, {v.shape} "
            f"and {X.shape}. For many data sets, vmap it."
        )
    model = RandomEffects(y, v, X)
    return solve_model(model, as_penalty(penalty, model.signature(), len(y), y.dtype), solver)


def solve_model(model: Model, penalty: Penalty, solver: str | None) -> Solution:
    return _solve(choose_solver(solver, type(model), penalty.uses_beta), model, penalty)


@partial(jax.jit, static_argnums=0)
def _solve(solver: Solver, model: Model, penalty: Penalty) -> Solution:
    return differentiable_fit(solver.maximise, model, penalty)

"""The restricted fits on the way to a confidence limit, each started from the one before.

Such a climb may end below the highest maximum, which can only overstate the ratio. So what it
accepts is accepted, and one wide search at the limit confirms that it rightly rejects there.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxmeta.inference.estimators import Likelihood
from jaxmeta.models.model import Model
from jaxmeta.numerics.backend import is_host
from jaxmeta.solvers.solution import Constraint, Solution

# A wide search refutes a limit if it finds an objective higher by this much.
HIGHER = 1e-6
# The walk is then repeated from what it found. After this many, every fit searches widely.
ROUNDS = 3

Found = TypeVar("Found")
Refit = Callable[[Constraint], Solution]


def followed(
    model: Model,
    estimator: Likelihood,
    fit: Solution,
    find: Callable[[Refit], Found],
    is_refuted: Callable[[Found, Refit], object],
) -> Found:
    """`find` a limit by restricted fits. A batch, whose rows would disagree, searches at each."""
    solver, widely = estimator.solver_for(type(model)), partial(estimator, model)
    if not (is_host() and solver.takes_starts and fit.converged):
        return find(widely)
    starts = np.array(fit.peaks)  # the latest fit, and the rival maxima
    starts[1:][(starts[1:] == fit.psi).all(axis=1)] = np.nan

    def nearby(constraint: Constraint) -> Solution:
        found = solver.maximise(model, estimator.penalty, constraint, starts)
        found = found if found.converged else widely(constraint)
        starts[0] = found.psi if found.converged else starts[0]
        return found

    def checked(constraint: Constraint) -> Solution:
        found = solver.maximise(model, estimator.penalty, constraint, starts, True)
        starts[-1] = found.psi
        return found

    for _ in range(ROUNDS):
        if not is_refuted(limit := find(nearby), checked):
            return limit
    return find(widely)


def ratios_outwards(
    model: Model, estimator: Likelihood, fit: Solution, constraints: Sequence[Constraint]
) -> Float[np.ndarray, " m"]:
    """On the host, the likelihood ratios under constraints that lead away from the estimate."""
    highest = np.full(len(constraints), np.nan)

    def walk(refit: Refit) -> Float[np.ndarray, " m"]:
        return np.fmax(highest, [refit(each).value for each in constraints], out=highest)

    def is_refuted(values: Float[np.ndarray, " m"], refit: Refit) -> bool:
        return bool(constraints and refit(constraints[-1]).value > values[-1] + HIGHER)

    return np.maximum(2 * (fit.value - followed(model, estimator, fit, walk, is_refuted)), 0.0)

"""The table of solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxmeta.errors import InputError
from jaxmeta.models.model import Model
from jaxmeta.models.multilevel import Multilevel
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.solvers import general
from jaxmeta.solvers.components import maximum as components
from jaxmeta.solvers.one_variance import alternating
from jaxmeta.solvers.one_variance import maximum as one_variance
from jaxmeta.solvers.solution import Solution


@dataclass(frozen=True, repr=False)
class Solver:
    """A way to find the maximum, and what it can do."""

    name: str
    maximise: Callable[..., Solution]  # of a model, a penalty and optionally a constraint
    needs: type[Model] = Model
    # For a tuned solver: its own values and slopes, with β profiled out, at coordinates of ψ.
    probe: Callable[..., dict[str, Any]] | None = None
    has_shortcut: bool = False  # which it takes only in a batch
    takes_beta: bool = False  # a penalty that depends on the coefficients
    takes_starts: bool = False  # values of ψ to climb from, after the constraint
    takes_nan: bool = False  # as a null value, which holds nothing
    cost: int = 64  # in memory for each data set, against that of the cheapest

    def __repr__(self) -> str:
        return f"Solver({self.name}, {self.needs.__name__})"


AUTODIFF = Solver("autodiff", general.maximise, takes_beta=True)
ALTERNATING = Solver("alternating", alternating.maximise, RandomEffects)
# A model's default is the first that applies.
SOLVERS = (
    Solver(
        "profile",
        one_variance.maximise,
        RandomEffects,
        one_variance.probe,
        has_shortcut=True,
        cost=1,
    ),
    Solver(
        "profile",
        components.maximise,
        Multilevel,
        components.probe,
        takes_starts=True,
        takes_nan=True,
        cost=1,
    ),
    AUTODIFF,
    ALTERNATING,
)
# What `solver=` takes.
SOLVER_NAMES = {solver.name: solver.name for solver in SOLVERS} | {"lbfgs": AUTODIFF.name}


def choose_solver(name: str | None, model: type[Model], uses_beta: bool) -> Solver:
    if name is not None and name not in SOLVER_NAMES:
        raise InputError(f"solver={name!r} is unknown. Choose from {', '.join(SOLVER_NAMES)}.")
    named = [solver for solver in SOLVERS if name is None or solver.name == SOLVER_NAMES[name]]
    usable = [solver for solver in named if issubclass(model, solver.needs)]
    if not usable:
        models = " and to ".join(solver.needs.title for solver in named)
        raise InputError(f"solver={name!r} applies only to {models}. Leave solver out.")
    for solver in usable:
        if solver.takes_beta or not uses_beta:
            return solver
    raise InputError(f"solver={name!r} cannot take a penalty that depends on beta: use autodiff.")

"""Check the options of a fit, a test or an interval, and look up what they name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.data.names import find_name
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import ESTIMATORS, ML, MPL, Estimator, Likelihood, with_penalty
from jaxmeta.inference.pooling import Pooling
from jaxmeta.inference.statistics import STATISTICS, Statistic
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.solvers.choice import SOLVER_NAMES

Terms = str | int | Sequence[str | int]

ALTERNATIVES = ("two-sided", "greater", "less")
DEFAULT_DRAWS = 9999
MAX_DRAWS = 10**6


class Choices(NamedTuple):
    """How to test and to set limits, as the user gave it. Each is checked where it is used."""

    level: float = 0.95
    statistic: str | None = None
    alternative: str = "two-sided"
    draws: int = DEFAULT_DRAWS
    seed: int = 0


def choice(argument: str, given: Any, known: Collection[str]) -> str:
    """`given` as it is spelled in `known`."""
    spelling = str(given).lower().replace("_", "-")
    if spelling not in known:
        nearest = "".join(f" Did you mean {n!r}?" for n in get_close_matches(spelling, known, 1))
        raise InputError(
            f"{argument}={given!r} is unknown.{nearest} Choose from {', '.join(known)}."
        )
    return spelling


def whole_number(argument: str, given: Any, least: int, most: int) -> int:
    whole = isinstance(given, Integral) or (isinstance(given, float) and given.is_integer())
    if isinstance(given, bool) or not whole or not least <= given <= most:
        raise InputError(
            f"{argument} must be a whole number from {least:,} to {most:,}, not {given!r}."
        )
    return int(given)


def check_seed(seed: Any) -> np.uint32:
    return np.uint32(whole_number("seed", seed, 0, 2**32 - 1))


def alpha_for(level: Any) -> float:
    if not isinstance(level, Real) or not 1e-6 <= float(level) <= 1 - 1e-12:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    # Rounded, so that a simulated p-value of exactly 0.1 rejects at level 0.9.
    return round(1 - float(level), 15)


def check_draws(draws: Any, alpha: float = 0.5) -> int:
    """A Monte Carlo test with too few draws can never reject."""
    return whole_number("draws", draws, max(1, int(np.ceil(1 / alpha - 1 - 1e-9))), MAX_DRAWS)


def estimator_for(
    method: str, penalty: PenaltyFunction | None = None, solver: str | None = None
) -> Estimator:
    estimator = ESTIMATORS[choice("method", method, ESTIMATORS)]
    if penalty is not None:
        if not callable(penalty):
            raise InputError(
                f"penalty must be a function f(tau2, v, X), not {penalty!r}. Built-in penalties "
                "are chosen by method=."
            )
        if estimator not in (MPL, ML):
            raise InputError(f"penalty= takes the place of method={method!r}. Give only one.")
        estimator = with_penalty(penalty)
    if isinstance(estimator, Likelihood):
        return replace(
            estimator, solver=solver if solver is None else choice("solver", solver, SOLVER_NAMES)
        )
    if solver is not None:
        raise InputError(f"method={method!r} maximises no likelihood, so it takes no solver.")
    return estimator


def statistic_for(name: str | None, estimator: Estimator, tested: int = 1) -> tuple[str, Statistic]:
    """The statistic, if it applies to this fit and this many coefficients."""
    name = choice("statistic", estimator.default_statistic if name is None else name, STATISTICS)
    statistic = STATISTICS[name]
    if statistic.needs_likelihood and not estimator.has_likelihood:
        raise InputError(
            f"statistic={name!r} uses the fit's penalty, and method={estimator.name!r} has none. "
            "Fit with method='mpl', or use 'wald' or 'knapp-hartung'."
        )
    if statistic.needs_residuals and isinstance(estimator, Pooling):
        raise InputError(f"statistic={name!r} does not apply to pooled counts. Use 'wald'.")
    if statistic.needs_equivariance and estimator.involves_beta:
        raise InputError(
            f"statistic={name!r} does not apply to a penalty that depends on beta, because the "
            "null distribution then does too. Use 'plr'."
        )
    if tested > 1 and not statistic.joint:
        joint = ", ".join(other for other in STATISTICS if STATISTICS[other].joint)
        raise InputError(
            f"statistic={name!r} applies to one coefficient, not {tested}. "
            f"For several, use {joint}."
        )
    return name, statistic


def positions_of(
    terms: Terms, names: Sequence[str], factors: Mapping[str, Sequence[int]]
) -> list[int]:
    """The columns that `terms` names. A factor's name stands for all its columns."""
    groups = {
        **{f"C({name})": columns for name, columns in factors.items()},
        **factors,
        **{name: [position] for position, name in enumerate(names)},
    }
    positions: list[int] = []
    for term in terms if np.iterable(terms) and not isinstance(terms, str) else [terms]:
        if isinstance(term, str):
            positions += groups[find_name(term, list(groups), "term")]
        elif isinstance(term, Integral) and not isinstance(term, bool):
            if not -len(names) <= int(term) < len(names):
                raise InputError(
                    f"There is no term at position {term}: they run from 0 to {len(names) - 1}."
                )
            positions.append(int(term) % len(names))
        else:
            raise InputError(f"A term is a name or a position, not {term!r}.")
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"terms must name at least one coefficient, each once, not {terms!r}.")
    return positions

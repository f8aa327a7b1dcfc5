"""`check_gradients`: all the comparisons, and their tolerance."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmeta.analysis.inputs.own_model import Bounds
from jaxmeta.analysis.specification.keywords import Keywords
from jaxmeta.errors import InputError
from jaxmeta.gradients import declared
from jaxmeta.gradients import solver as solver_checks
from jaxmeta.gradients.closed_forms import closed_forms_of
from jaxmeta.gradients.derivation import compare_derivation
from jaxmeta.gradients.pairs import worst
from jaxmeta.gradients.points import checked_theta, points_near, rounding_error
from jaxmeta.gradients.result import GradientCheck
from jaxmeta.gradients.subject import Subject, subject_of
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.runtime.single import Single

# Beyond this much rounding error, a real mistake could pass.
MAX_ROUNDING = 1e-2


def check_gradients(
    y: Any = None,
    v: ArrayLike | None = None,
    X: ArrayLike | None = None,
    *covariates: ArrayLike,
    theta: ArrayLike | None = None,
    penalty: PenaltyFunction | None = None,
    adjusted_score: Callable[..., Any] | None = None,
    tolerance: float = 1e-6,
    seed: int = 0,
    cluster: ArrayLike | None = None,
    rho: float | None = None,
    random: str | Sequence[str] | None = None,
    structure: str | Sequence[str] | None = None,
    covariance: Any = None,
    correlation: Mapping[str, Any] | None = None,
    groups: Any = None,
    scale: ArrayLike | None = None,
    solver: str | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Bounds = None,
) -> GradientCheck:
    """Check a model's derivatives, and the solver that fits it, in float64.

    Autodiff is compared with finite differences and with any closed forms. The solver's values,
    slopes and answer are held to the declared objective. An error is |other − autodiff| /
    (|autodiff| + scale), where the scale comes from the expected information, so it has no units.

    The other arguments are as for `fit`, or after a `core.Model` as for `fit_model`.

    Args:
        y: The effects; or a `core.Model`, with its arrays as the next arguments; or a fit of any
            model. Without it, a synthetic meta-regression is used.
        theta: The point to check: β, then τ² or the variances and covariances. The default is three
            points near the estimate.
        adjusted_score: Your own derivation `f(theta, y, v, X)`, in NumPy or JAX, to compare with
            ∇(ℓ + penalty) component by component.
        tolerance: The largest error that passes. It is raised, with a note, if rounding needs it.
        seed: The seed of the points, and of the synthetic data.

    Returns:
        The comparisons, which print as a table and are true if all pass.

    Examples:
        >>> jm.check_gradients(own).ok
        True
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, but it is {seed!r}.")
    for name, function in [("penalty", penalty), ("adjusted_score", adjusted_score)]:
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function, but it is {function!r}.")
    rng = np.random.default_rng(seed)
    model = Keywords(cluster, rho, random, structure, covariance, correlation, groups, scale)
    others = {"penalty": penalty, "solver": solver, "start": start, "bounds": bounds}
    subject = subject_of([y, v, X, *covariates], model._asdict() | others, rng)
    return check_subject(subject, theta, adjusted_score, tolerance, rng)


def check_subject(
    subject: Subject,
    theta: ArrayLike | None,
    adjusted_score: Callable[..., Any] | None,
    tolerance: float,
    rng: np.random.Generator,
) -> GradientCheck:
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be between 0 and 1, but it is {tolerance!r}.")
    model, names = subject.model, subject.names
    closed_forms, fit = closed_forms_of(model, subject.spec), Single(model, subject.estimator)
    points = (
        points_near(model, fit.solution, rng) if theta is None else [checked_theta(theta, subject)]
    )
    tolerance, notes = _allowing_for(max(rounding_error(model, at) for at in points), tolerance)

    estimator = fit.bound.at(len(model.y))
    each = (declared.pairs_at(model, estimator.penalty, at, closed_forms(at)) for at in points)
    quantities = list(zip(*each, strict=True))
    rows = [worst(pairs, names, tolerance) for pairs in quantities]
    if adjusted_score is not None:
        scores = np.array([pair.autodiff for pair in quantities[0]])
        with jax.enable_x64(True):
            own_rows, hints = compare_derivation(
                adjusted_score, quantities[-1], points, scores, model.data, names, tolerance
            )
        rows, notes = rows + own_rows, hints + notes

    each = (solver_checks.pairs_at(model, estimator, at) for at in points)
    rows += [worst(pairs, names, tolerance) for pairs in zip(*each, strict=True)]
    answers = [worst((pair,), names, tolerance) for pair in solver_checks.answers(fit)]
    if not answers:
        cause = subject.spec.why_no_maximum(fit.padded, fit.traced)
        notes.append(f"There is no fit whose answer could be checked. {cause}")
    return GradientCheck((*rows, *answers), tuple(notes))


def _allowing_for(rounding: float, tolerance: float) -> tuple[float, list[str]]:
    """The tolerance to use, and a note if that is not the one given."""
    if not rounding < max(MAX_ROUNDING, tolerance):
        raise InputError(
            "Rounding error would swamp the check. Centre the effects and the columns of X, "
            "and keep theta near the data, with tau2 either 0 or not negligible beside v."
        )
    if rounding <= tolerance:
        return tolerance, []
    return rounding, [f"The tolerance was raised from {tolerance:.1e} to allow for rounding error."]

"""Checking autodiff against closed forms, finite differences and a user's own derivation."""

from collections.abc import Callable, Iterator
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis.checks import studies_from_arrays
from jaxmeta.analysis.finite_differences import jacobian
from jaxmeta.analysis.gradient_check import Comparison, GradientCheck
from jaxmeta.core import closed_form, likelihood
from jaxmeta.core.penalties import Penalty, evaluate, mpl
from jaxmeta.errors import InputError

# Multiples of a rough estimate of τ² at which to check.
TAU2_MULTIPLES = (0.3, 1.1, 4.0)
# Beyond this much rounding error, a real mistake could pass.
MAX_ROUNDING = 1e-2

Data = tuple[Float[np.ndarray, " K"], Float[np.ndarray, " K"], Float[np.ndarray, "K p"]]
Theta = Float[np.ndarray, " p+1"]


class _Pair(NamedTuple):
    """One quantity at one θ, from autodiff and from elsewhere."""

    quantity: str
    against: str
    autodiff: Any
    other: Any
    scale: np.ndarray


def _synthetic_studies(rng: np.random.Generator, k: int = 12) -> Data:
    v = rng.uniform(0.01, 0.3, k)
    X = np.column_stack([np.ones(k), rng.normal(size=k), np.arange(k) % 2])
    return rng.normal(X @ [0.5, 0.2, -0.3], np.sqrt(v + 0.1)), v, X


def _points(data: Data, rng: np.random.Generator) -> list[Theta]:
    """Points near the estimate. At the estimate itself, a score wrong by a factor is zero."""
    y, v, X = data
    basis, triangle = np.linalg.qr(X)
    fit = basis.T @ y
    variance = np.mean((y - basis @ fit) ** 2) + np.median(v)
    offsets = np.sqrt(variance) * rng.normal(size=(len(TAU2_MULTIPLES), len(fit)))
    return [
        np.append(np.linalg.solve(triangle, fit + offset), multiple * variance)
        for multiple, offset in zip(TAU2_MULTIPLES, offsets, strict=True)
    ]


def _checked_theta(theta: ArrayLike, names: list[str]) -> Theta:
    cure = f"theta must be {len(names)} finite numbers ({', '.join(names)}), with tau2 ≥ 0"
    try:
        point = np.asarray(theta, float)
    except (TypeError, ValueError):
        raise InputError(f"{cure}, but it is {theta!r}.") from None
    if point.shape != (len(names),) or not np.isfinite(point).all() or point[-1] < 0:
        raise InputError(f"{cure}, but it is {point.tolist()}.")
    return point


def _rounding_error(theta: Theta, data: Data) -> float:
    """A bound on what float64 loses to collinear columns, large effects and an extreme θ."""
    y, v, X = data
    root_w = (v + theta[-1]) ** -0.5
    weighted = X * root_w[:, None]
    condition = np.linalg.cond(weighted / np.linalg.norm(weighted, axis=0)) ** 2
    cancellation = np.max(root_w * (np.abs(y) + np.abs(X) @ np.abs(theta[:-1])))
    misfit = np.sum((root_w * (y - X @ theta[:-1])) ** 2)
    short_steps = v.min() / theta[-1] if theta[-1] else 0
    return float(100 * np.finfo(float).eps * (condition + cancellation + misfit + short_steps))


@jax.jit
def _closed_forms(theta: Theta, y: Any, v: Any, X: Any) -> dict[str, Any]:
    return {
        "score": closed_form.score(theta, y, v, X),
        "observed information": closed_form.observed_information(theta, y, v, X),
        "expected information": closed_form.fisher_information(theta, v, X),
        "first-order bias": closed_form.first_order_bias(theta, v, X),
        "adjusted score": closed_form.adjusted_score(theta, y, v, X),
    }


@jax.jit
def _antiderivatives(truth: Theta, y: Any, v: Any, X: Any, theta: Theta) -> Any:
    """ℓ, the MPL penalty, s, and the mean of s when `truth` holds, in one vector."""
    # The score is a sum of quadratics in single effects, so two outcomes give its exact mean.
    mean, spread = X @ truth[:-1], jnp.sqrt(v + truth[-1])
    above, below = (closed_form.score(theta, mean + sign * spread, v, X) for sign in (1, -1))
    loglik, score = closed_form.loglik(theta, y, v, X), closed_form.score(theta, y, v, X)
    return jnp.hstack([loglik, mpl(theta[-1], v, X), score, (above + below) / 2])


_gradient_of_mpl = jax.jit(partial(likelihood.adjusted_score, penalty=mpl))


def _standard_errors(information: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.diag(information))
    return np.sqrt(np.diag(np.linalg.inv(information / np.outer(spread, spread)))) / spread


def _pairs(theta: Theta, data: Data, penalty: Callable[[Theta], Any] | None) -> Iterator[_Pair]:
    """Every comparison that needs no derivation of the user's. `penalty` is a function of θ."""
    _, v, X = data
    closed = jax.tree.map(np.asarray, _closed_forms(theta, *data))
    spread = np.sqrt(np.diag(closed["expected information"]))
    spreads, steps = np.outer(spread, spread), 0.25 / spread
    slopes = jacobian(partial(_antiderivatives, theta, *map(jnp.asarray, data)), theta, steps)
    score, adjustment = slopes[:2]
    observed, expected = np.split(-slopes[2:], 2)
    bias = -np.linalg.solve(expected / spreads, adjustment / spread) / spread
    errors = _standard_errors(closed["expected information"])

    adjusted = likelihood.adjusted_score(theta, *data)
    for quantity, autodiff, numerical, scale in [
        ("score", likelihood.score(theta, *data), score, spread),
        ("observed information", likelihood.observed_information(theta, *data), observed, spreads),
        ("expected information", likelihood.fisher_information(theta, v, X), expected, spreads),
        ("first-order bias", likelihood.first_order_bias(theta, v, X), bias, errors),
        ("adjusted score", adjusted, score + adjustment, spread),
    ]:
        yield _Pair(quantity, "closed form", autodiff, closed[quantity], scale)
        yield _Pair(quantity, "finite differences", autodiff, numerical, scale)
    yield _Pair(
        "adjusted score", "gradient of ℓ*", adjusted, _gradient_of_mpl(theta, *data), spread
    )
    if penalty is not None:
        autodiff = likelihood.score(theta, *data) + jax.grad(penalty)(theta)
        # A penalty may have a barrier at τ² = 0, which the steps must not cross.
        shorter = np.append(steps[:-1], min(steps[-1], theta[-1] / 4 or np.inf))
        numerical = score + jacobian(penalty, theta, shorter)
        yield _Pair("penalized score", "finite differences", autodiff, numerical, spread)


def _of_theta(penalty: Penalty, data: Data, points: list[Theta]) -> Callable[[Theta], Any]:
    """The penalty as a compiled function of θ, once it is known to be a number at the points."""
    v, X = map(jnp.asarray, data[1:])
    compiled = jax.jit(lambda theta: 1.0 * evaluate(penalty, theta[:-1], theta[-1], v, X))
    for theta in points:
        try:
            value = np.asarray(compiled(theta))
        except TypeError as error:
            raise InputError(
                "penalty must be a function f(tau2, v, X) or f(tau2, v, X, beta) written with "
                f"jax.numpy, but calling it failed: {str(error).splitlines()[0]}"
            ) from error
        if value.shape != ():
            raise InputError(f"penalty must return a scalar, not shape {value.shape}. Sum it.")
        if not np.isfinite(value):
            raise InputError(
                f"penalty is {value} at theta = {theta.tolist()}. Pass a theta where it is finite."
            )
    return compiled


def _hand_derived(adjusted_score: Callable[..., Any], theta: Theta, data: Data) -> np.ndarray:
    try:
        # Copies, in case the function writes to its arguments.
        result = adjusted_score(*map(np.array, (theta, *data)))
    except AttributeError:
        # Code written for JAX may use `.at`, which NumPy arrays lack.
        result = adjusted_score(*map(jnp.asarray, (theta, *data)))
    cure = f"adjusted_score must return {len(theta)} numbers, one per coefficient and then tau2's"
    try:
        vector = np.asarray(result, float)
    except (TypeError, ValueError):
        raise InputError(f"{cure}. Join the parts with np.append.") from None
    if vector.shape != theta.shape:
        raise InputError(f"{cure}, but it returned shape {vector.shape}.")
    return vector


def _worst(
    pairs: tuple[_Pair, ...], names: list[str], tolerance: float, only: int | None = None
) -> Comparison:
    """The largest error over the points, in any component or in `only` one."""
    autodiff, other, scale = (np.array(part) for part in list(zip(*pairs, strict=True))[2:])
    with np.errstate(invalid="ignore"):
        errors = np.abs(other - autodiff) / (scale + np.abs(autodiff))
    errors[np.isnan(errors)] = np.inf
    at = np.unravel_index(errors.argmax(), errors.shape)
    if only is not None:
        at = (errors[:, only].argmax(), np.intp(only))
    component = ", ".join(names[index] for index in at[1:])
    values = float(autodiff[at]), float(other[at]), float(errors[at])
    return Comparison(pairs[0].quantity, pairs[0].against, component, *values, tolerance)


def _constant_factor(pairs: tuple[_Pair, ...], scores: np.ndarray, column: int) -> float | None:
    """The factor by which the user's adjustment to the score is wrong, if it is always the same."""
    right, theirs = np.array([[pair.autodiff, pair.other] for pair in pairs])[..., column].T
    with np.errstate(all="ignore"):
        factors = (theirs - scores[:, column]) / (right - scores[:, column])
        constant = len(factors) > 1 and np.ptp(factors) < 1e-4
    return round(float(factors.mean()), 4) + 0.0 if constant else None


def _compare_derivation(
    adjusted_score: Callable[..., Any],
    references: tuple[_Pair, ...],
    points: list[Theta],
    data: Data,
    names: list[str],
    tolerance: float,
) -> tuple[list[Comparison], list[str]]:
    """A row for each component of the user's adjusted score, and hints about the wrong ones."""
    pairs = tuple(
        pair._replace(against="hand-derived", other=_hand_derived(adjusted_score, theta, data))
        for pair, theta in zip(references, points, strict=True)
    )
    rows = [_worst(pairs, names, tolerance, column) for column in range(len(names))]
    scores = np.array([likelihood.score(theta, *data) for theta in points])
    hints = [
        f"For {row.component}, what you add to the score is {factor:g} times what it should be."
        for column, row in enumerate(rows)
        if not row.ok and (factor := _constant_factor(pairs, scores, column)) is not None
    ]
    return rows, hints


def check_gradients(
    y: ArrayLike | None = None,
    v: ArrayLike | None = None,
    X: ArrayLike | None = None,
    *,
    theta: ArrayLike | None = None,
    penalty: Penalty | None = None,
    adjusted_score: Callable[..., Any] | None = None,
    tolerance: float = 1e-6,
    seed: int = 0,
) -> GradientCheck:
    """Compare autodiff with closed forms and finite differences, in float64.

    The score, the observed and expected information, the first-order bias and the adjusted score
    are checked at `theta` = (β, τ²), or at three seeded points near the estimate. Without data, a
    synthetic meta-regression is used. A `penalty` adds a check of ∇(ℓ + penalty). A hand-derived
    `adjusted_score(theta, y, v, X)`, in NumPy or JAX, is compared with that gradient (MPL's by
    default) component by component.

    An error is |other − autodiff| / (|autodiff| + scale), where the scale comes from the expected
    information, so it has no units. `tolerance` is raised, with a note, if rounding needs it.

    >>> check_gradients().ok
    True
    """
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be between 0 and 1, but it is {tolerance!r}.")
    for name, function in [("penalty", penalty), ("adjusted_score", adjusted_score)]:
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function, but it is {function!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, but it is {seed!r}.")
    rng = np.random.default_rng(seed)
    if y is None and v is None and X is None:
        y, v, X = _synthetic_studies(rng)
    if y is None or v is None:
        raise InputError("Pass both y and v, or no data at all to check on synthetic studies.")
    studies = studies_from_arrays(y, v, X)
    data, names = (studies.y, studies.v, studies.X), [*map(str, studies.terms), "tau2"]
    points = _points(data, rng) if theta is None else [_checked_theta(theta, names)]

    notes, rounding = [], max(_rounding_error(point, data) for point in points)
    if not rounding < max(MAX_ROUNDING, tolerance):
        raise InputError(
            "Rounding error would swamp the check. Centre the effects and the columns of X, "
            "and keep theta near the data, with tau2 either 0 or not negligible beside v."
        )
    if rounding > tolerance:
        notes.append(f"The tolerance was raised from {tolerance:.1e} to allow for rounding error.")
        tolerance = rounding

    with jax.enable_x64(True):
        of_theta = None if penalty is None else _of_theta(penalty, data, points)
        groups = list(zip(*(_pairs(point, data, of_theta) for point in points), strict=True))
        rows = [_worst(pairs, names, tolerance) for pairs in groups]
        if adjusted_score is not None:
            # The last group holds the gradient for the user's penalty, or for MPL without one.
            own_rows, hints = _compare_derivation(
                adjusted_score, groups[-1], points, data, names, tolerance
            )
            rows, notes = rows + own_rows, hints + notes
    return GradientCheck(tuple(rows), tuple(notes))

"""Where to check. At the estimate itself, a score that is wrong by a factor is still zero."""

from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxmeta.errors import InputError
from jaxmeta.gradients.pairs import Theta
from jaxmeta.gradients.subject import Subject
from jaxmeta.models.model import Model, Psi, Space, joined
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.built_in import NO_PENALTY
from jaxmeta.numerics.backend import xp
from jaxmeta.runtime.compiling import run
from jaxmeta.runtime.host import run_on_host
from jaxmeta.solvers.solution import Solution

# Multiples of a rough estimate of τ² at which to check.
TAU2_MULTIPLES = (0.3, 1.1, 4.0)


def plain_space(model: Model) -> Space:
    return model.spaces(NO_PENALTY, xp.full(model.d, xp.nan))[0]


def points_near(model: Model, fit: Solution, rng: np.random.Generator) -> list[Theta]:
    return _near_regression(model, rng) if isinstance(model, Normal) else _near_fit(model, fit, rng)


def _near_regression(model: Normal, rng: np.random.Generator) -> list[Theta]:
    """Around ordinary least squares, so that the points do not depend on any solver."""
    basis, triangle = np.linalg.qr(model.X)
    fit = basis.T @ model.y
    variance = np.mean((model.y - basis @ fit) ** 2) + np.median(model.v)
    offsets = np.sqrt(variance) * rng.normal(size=(len(TAU2_MULTIPLES), len(fit)))

    def components(heterogeneity: Any) -> Psi:
        space = plain_space(model)  # a mixture of its starts lies well inside it
        x: Any = rng.dirichlet(np.ones(len(space.starts))) @ space.starts
        return model.rescaled(model.placed(space, x)[2], heterogeneity)

    return [
        np.append(
            np.linalg.solve(triangle, fit + offset), run_on_host(components, times * variance)
        )
        for times, offset in zip(TAU2_MULTIPLES, offsets, strict=True)
    ]


def _near_fit(model: Model, fit: Solution, rng: np.random.Generator) -> list[Theta]:
    """Up to a standard error from the fit, or else near the start, and inside the bounds."""
    space = run(plain_space, model, light=True)
    centre = np.append(fit.beta, fit.psi) if fit.converged else space.starts[0]
    errors = np.pad(np.sqrt(np.nan_to_num(np.diag(fit.cov))), (0, model.d))
    reach = np.where(errors > 0, errors, (np.abs(centre) + space.stride / 100) / 4)
    lower, upper = model.bounds()
    lowest = np.maximum(centre - reach, (centre + lower) / 2)
    highest = np.minimum(centre + reach, (centre + upper) / 2)
    return [rng.uniform(lowest, highest) for _ in TAU2_MULTIPLES]


def checked_theta(theta: ArrayLike, subject: Subject) -> Theta:
    model, names, (lower, upper) = subject.model, subject.names, subject.model.bounds()
    limits = [
        f"{name} ≥ {low:g}" if high == np.inf else f"{low:g} < {name} < {high:g}"
        for name, low, high in zip([*subject.terms, *subject.spec.names], lower, upper, strict=True)
        if np.isfinite([low, high]).any()
    ]
    cure = f"theta must be {len(names)} finite numbers ({', '.join(names)})"
    cure += f", with {' and '.join(limits)}" * bool(limits)
    try:
        point = np.asarray(theta, float)
    except (TypeError, ValueError):
        raise InputError(f"{cure}, but it is {theta!r}.") from None
    if point.shape == (len(names),) and np.isfinite(point).all():
        shown, again = run(_reported_and_recovered, model, point, light=True)
        above = np.where(upper == np.inf, shown >= lower, shown > lower)
        if (above & (shown < upper)).all() and np.allclose(
            again, point, 1e-8, 1e-12 * abs(point).max()
        ):
            return point
    raise InputError(f"{cure}, but it is {point.tolist()}.")


def _reported_and_recovered(model: Model, theta: Array) -> tuple[Array, Array]:
    """The coordinates give θ back only if it is in the model, as a covariance matrix may not be."""
    (beta, psi), space = model.split(theta), plain_space(model)
    again = model.placed(space, model.located(space, beta, psi))[1:]
    return joined(beta, model.reported(psi)), joined(*again)


def rounding_error(model: Model, theta: Theta) -> float:
    """A bound on what float64 loses to collinear columns, large effects and an extreme θ."""
    if not isinstance(model, Normal):
        return 0.0
    (beta, psi), y, v, X = run_on_host(model.split, theta), model.y, model.v, model.X
    total = run_on_host(model.heterogeneity, psi)
    tau2 = psi if total is None else total
    root_w = (v + tau2) ** -0.5
    weighted = X * root_w[:, None]
    condition = np.linalg.cond(weighted / np.linalg.norm(weighted, axis=0)) ** 2
    cancellation = np.max(root_w * (np.abs(y) + np.abs(X) @ np.abs(beta)))
    misfit = np.sum((root_w * (y - X @ beta)) ** 2)
    short_steps = v.min() / tau2 if tau2 else 0
    return float(100 * np.finfo(float).eps * (condition + cancellation + misfit + short_steps))

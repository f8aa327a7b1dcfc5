"""A fit of any model as a design: new outcomes for the same studies, drawn at its estimates."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmeta.analysis.record import Analysis, OneFit
from jaxmeta.analysis.specification.base import Specification, check_simulable
from jaxmeta.analysis.testing import check_within_bounds
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import MPL
from jaxmeta.models.model import Model, Theta, joined
from jaxmeta.numerics.backend import xp
from jaxmeta.runtime.host import run_on_host
from jaxmeta.simulation.designs import Design
from jaxmeta.simulation.grid import Grid, typical


def design_of(fit: OneFit, term: str | int | None, grid: Grid) -> Design:
    """A factor sets a coefficient by its name, or the tested parameter as "effect"."""
    model, is_analysis = fit.model, isinstance(fit, Analysis)
    positions = fit.positions((-1 if is_analysis else 0) if term is None else term)
    if len(positions) > 1:
        raise InputError(f"term must name one coefficient, and {term!r} has {len(positions)}.")
    fit.spec.check_drawable("A simulation")
    check_simulable(model.largest_block, "A simulation")
    (tested,) = positions
    places = {"effect": tested} | {name: j for j, name in enumerate(fit.terms)}
    _check_factors(fit, places, grid)
    if tested >= model.p and np.isinf(fit.components).any():
        raise InputError(
            "The fit is on a boundary, so the components have no true values to cover."
        )
    estimates = run_on_host(joined, fit.solution.beta, fit.solution.psi)
    is_set = tested >= model.p or any(places.get(name) == tested for name in grid.factors)
    truth = partial(_true_value, model, estimates, places, tested)
    variances = (
        fit.studies.v
        if isinstance(fit, Analysis)
        else len(model.y) * fit.se.fillna(1.0).iloc[tested] ** 2
    )
    return Design(
        "fit",
        partial(_draw, model, estimates, places),
        truth if is_set else float(estimates[tested]),
        typical(variances),
        term=tested,
        spec=partial(_always, fit.spec),
        factors=tuple(places),
        fitted=model,
        estimator=MPL if isinstance(model, MPL.needs) else fit.estimator,
    )


def _check_factors(fit: OneFit, places: dict[str, int], grid: Grid) -> None:
    known = [name for name in grid.factors if name in places]
    if len({places[name] for name in known}) < len(known):
        raise InputError("The factor 'effect' is the tested coefficient. Set that only once.")
    for name in known:
        check_within_bounds(fit, [places[name]], np.array(grid.factors[name])[:, None])


def _parameters(
    model: Model, estimates: Theta, places: dict[str, int], heterogeneity: Any, **factors: Any
) -> Theta:
    beta, psi = model.split(estimates)
    theta = joined(beta, model.rescaled(psi, heterogeneity))
    for name, value in factors.items():
        theta = xp.where(xp.arange(len(theta)) == places[name], value, theta)
    return theta


def _draw(
    model: Model,
    estimates: Theta,
    places: dict[str, int],
    key: PRNGKeyArray,
    k: int,
    heterogeneity: Array,
    /,
    **factors: Array,
) -> tuple[Array]:
    model, estimates = jax.tree.map(jnp.asarray, (model, estimates))
    theta = _parameters(model, estimates, places, heterogeneity, **factors)
    return (model.draw(key, *model.split(theta)),)


def _true_value(
    model: Model, estimates: Theta, places: dict[str, int], tested: int, cell: dict[str, Any]
) -> float:
    factors = {name: value for name, value in cell.items() if name in places}
    at_cell = partial(_parameters, model, estimates, places, **factors)
    return float(run_on_host(at_cell, np.float64(cell["heterogeneity"]))[tested])


def _always(spec: Specification, k: int) -> Specification:
    return spec

"""Check `simulate`'s design and its truth."""

import inspect
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from jaxmeta.analysis.any_fit import SingleFit
from jaxmeta.analysis.fit import record_of
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.counts import INDEPENDENT_COUNTS
from jaxmeta.data import check_model_size
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.runtime.compiling import run
from jaxmeta.simulation.clustered import clustered_by
from jaxmeta.simulation.designs import DESIGNS, Design
from jaxmeta.simulation.from_fit import design_of
from jaxmeta.simulation.generation import USE_THE_KEY, checked_source
from jaxmeta.simulation.grid import Grid, finite_number, typical
from jaxmeta.simulation.kernel import Chunk, effects_of
from jaxmeta.simulation.procedures import name_of

GivenDesign = str | SingleFit | Callable[..., Any]

# The table and the replicates have columns of these names.
TAKEN = {"design", "k", "heterogeneity", "null", "method", "estimator", "statistic", "truth"}
TAKEN |= {"replicate", "replicates", "failure", "failures", "estimate", "se", "lower", "upper"}
TAKEN |= {"pvalue", "null_pvalue", "coverage", "size", "power", "bias", "rmse"}
TAKEN |= {"empirical_se", "mean_se", "se_ratio", "prediction_coverage"}
TAKEN |= {"width_mean", "width_median"}
TAKEN_FOR_TAU2 = {"tau2", "tau2_bias", "tau2_median_bias", "tau2_rmse", "tau2_zeros", "tau2_below"}
TAKEN_FOR_TAU2 |= {"tau2_coverage", "tau2_covered"}


def design_for(
    given: GivenDesign, truth: Any, term: Any, grid: Grid, cluster: Any = None, rho: Any = None
) -> tuple[Design, int]:
    """The design, and its number of coefficients."""
    has_tau2 = not isinstance(given, SingleFit) or record_of(given).spec.names
    for name in grid.factors:
        if name.removesuffix("_error") in (TAKEN | TAKEN_FOR_TAU2 if has_tau2 else TAKEN):
            raise InputError(f"The results have their own column {name!r}. Rename that factor.")
    if callable(given):
        design = _with_clusters(
            Design(name_of(given), given, _truth_for(truth, grid), 1.0), cluster, rho
        )
        return _checked(design, -1 if term is None else term, grid)
    if truth is not None:
        raise InputError("truth is for a design of your own; this one knows its true value.")
    if cluster is not None or rho is not None:
        raise InputError("cluster and rho are for a design of your own; this one has its model.")
    if isinstance(given, SingleFit):
        design, p = design_of(record_of(given), term, grid), len(given.terms)
    else:
        design, p = _built_in(given, term, grid), 1
    if unknown := set(grid.factors) - set(design.factors):
        own = "its only one is" if len(design.factors) == 1 else "it has"
        raise InputError(
            f"This design has no factor {unknown.pop()!r}: {own} {listed(design.factors)}."
        )
    return design, p


def _built_in(name: str, term: Any, grid: Grid) -> Design:
    options.positions_of(0 if term is None else term, ["Intercept"], {})
    design = DESIGNS[options.choice("design", name, DESIGNS)]
    if (least := min(grid.factors.get("within", [0]))) < 0:
        raise InputError(f"within is a variance, so it cannot be {least}.")
    return design._replace(truth=itemgetter("effect")) if "effect" in grid.factors else design


def _with_clusters(design: Design, cluster: Any, rho: Any) -> Design:
    if cluster is None and rho is None:
        return design
    if not callable(cluster):
        raise InputError(
            "Give cluster as a function of k that labels each effect with its study, such as "
            "lambda k: np.repeat(np.arange(k), 3)."
        )
    return design._replace(spec=partial(clustered_by, cluster, rho), component=0)


def _truth_for(truth: Any, grid: Grid) -> Any:
    if truth is None:
        raise InputError("Give truth=, the true value of the coefficient that is tested.")
    known = list(grid.cells[0].columns)
    if isinstance(truth, str) and truth in known:
        return itemgetter(truth)
    if not callable(truth):
        return finite_number("truth", truth)
    parameters = inspect.signature(truth).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    names = [name for name in known if takes_all or name in parameters]
    try:
        inspect.signature(truth).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(f"truth takes any of {', '.join(known)} by name, but: {error}.") from None
    return partial(_call_with, truth, names)


def _call_with(function: Callable[..., Any], names: list[str], columns: dict[str, Any]) -> Any:
    return function(**{name: columns[name] for name in names})


def _checked(design: Design, term: Any, grid: Grid) -> tuple[Design, int]:
    cells = grid.cells
    source = checked_source(design, cells[0])
    if source.design.spec(source.k).model_type is not design.spec(source.k).model_type:
        if design.spec(source.k).clusters is not None:
            raise InputError(INDEPENDENT_COUNTS)
        design = source.design
    check_model_size(max(grid.ks), source.p)
    if design.rows(min(grid.ks)) <= source.p:
        raise InputError(
            f"k={min(grid.ks)} is too few studies for the design's {source.p} coefficients."
        )
    drawn = dict(zip(source.model.columns, source.pilot(cells[0]), strict=False))
    _, v = run(effects_of, Chunk(source.model, drawn, None), light=True)
    if not (v > 0).any():
        raise InputError(
            "The design draws no positive variance. It must return (y, v), in that order."
        )
    if not any(_varies(source.pilot(cell)[0]) for cell in cells if cell.k == source.k):
        raise InputError(
            f"The design ignores its key: every replicate has the same effects. {USE_THE_KEY}"
        )
    (position,) = options.positions_of([term], [f"x{j}" for j in range(source.p)], {})
    return design._replace(variance=typical(v[v > 0]), term=position), source.p


def _varies(y: np.ndarray) -> bool:
    """Whether any study has two values. Which studies are missing does not count."""
    return bool((np.fmax.reduce(y) > np.fmin.reduce(y)).any() or np.isnan(y).all())

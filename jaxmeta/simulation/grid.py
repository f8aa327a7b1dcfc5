"""The cells of a study: K, the heterogeneity and any further factors, fully crossed."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.analysis.any_fit import SingleFit
from jaxmeta.analysis.fit import record_of
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.errors import InputError

MAX_STUDIES = 100_000
MAX_CELLS = 100_000


class Cell(NamedTuple):
    k: int
    heterogeneity: float
    factors: tuple[tuple[str, float], ...] = ()

    @property
    def columns(self) -> dict[str, Any]:
        return {"k": self.k, "heterogeneity": self.heterogeneity, **dict(self.factors)}

    def __str__(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.columns.items())


class Grid(NamedTuple):
    ks: tuple[int, ...]
    heterogeneities: tuple[float, ...]
    factors: dict[str, tuple[float, ...]]

    @property
    def cells(self) -> list[Cell]:
        crossed: Any = product(self.ks, self.heterogeneities, *self.factors.values())
        return [Cell(k, h, tuple(zip(self.factors, rest, strict=True))) for k, h, *rest in crossed]

    def name_of(self, cell: Cell) -> str:
        """For its files: K, then the place of each other value in its list."""
        places = "".join(f"-f{self.factors[name].index(value)}" for name, value in cell.factors)
        return f"k{cell.k}-h{self.heterogeneities.index(cell.heterogeneity)}{places}"


def grid_for(design: Any, k: Any, heterogeneity: Any, factors: Any) -> Grid:
    if isinstance(design, SingleFit):
        fit = record_of(design)
        size = len(fit.clusters.categories)
        if k is not None and np.ravel(k).tolist() != [size]:
            raise InputError(f"A fitted model is resampled at its own k={size}. Leave k out.")
        if heterogeneity is not None and not fit.spec.names:
            raise InputError(
                "heterogeneity is for the built-in models. Set this one's parameters by their "
                f"names, as in factors={{{fit.terms[-1]!r}: [0.1, 0.2]}}."
            )
        k, heterogeneity = size, fit.tau2 if heterogeneity is None else heterogeneity
    if k is None or heterogeneity is None:
        raise InputError("Give k and heterogeneity, such as k=[5, 10], heterogeneity=[0, 0.03].")
    ks = tuple(options.whole_number("k", n, 2, MAX_STUDIES) for n in np.ravel(k).tolist())
    ks, values = _each_once("k", ks), numbers("heterogeneity", heterogeneity)
    if min(values) < 0:
        raise InputError(f"heterogeneity is a variance, so it cannot be {min(values)}.")
    factors = {} if factors is None else factors
    if not isinstance(factors, Mapping) or not all(isinstance(name, str) for name in factors):
        raise InputError(
            f"factors must map keywords of the design to their values, as in "
            f"factors={{'effect': [0, 0.5]}}, not {factors!r}."
        )
    levels = {name: numbers(f"The factor {name}", given) for name, given in factors.items()}
    if np.prod([len(ks), len(values), *map(len, levels.values())], dtype=float) > MAX_CELLS:
        raise InputError(f"The study has over {MAX_CELLS:,} cells. Cross fewer values.")
    return Grid(ks, values, levels)


def finite_number(argument: str, given: Any) -> float:
    try:
        number = as_numbers(argument, given)
    except InputError:
        number = np.array(np.nan)
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{argument} must be one finite number, not {given!r}.")
    return float(number)


def numbers(argument: str, given: Any) -> tuple[float, ...]:
    listed = np.ravel(np.asarray(given, object)).tolist()
    return _each_once(argument, tuple(finite_number(argument, x) for x in listed))


def _each_once(argument: str, values: tuple[Any, ...]) -> tuple[Any, ...]:
    if not values or len(set(values)) < len(values):
        raise InputError(f"{argument} must list one or more values, each once, not {values}.")
    return values


def typical(variances: Any) -> float:
    """A power of two, which rounding error does not change."""
    return float(2.0 ** np.round(np.log2(np.median(variances))))

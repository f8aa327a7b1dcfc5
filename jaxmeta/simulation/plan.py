"""A simulation study, cut into parts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jaxmeta.models.contrast import Contrast, contrast_of
from jaxmeta.runtime import policy
from jaxmeta.runtime.binding import traced_for
from jaxmeta.simulation.designs import Design
from jaxmeta.simulation.grid import Cell, Grid, finite_number
from jaxmeta.simulation.kernel import BLOCK
from jaxmeta.simulation.measures import Scales
from jaxmeta.simulation.own_method import STATISTICS, OwnMethod
from jaxmeta.simulation.procedures import Procedure

# Roughly how much longer a replicate takes with over two components, with an interval, with shared
# draws and with its own.
SLOWNESS = {"components": 16, "limits": 8, "shared": 32, "own": 128}


class Part(NamedTuple):
    """The replicates of one cell with indices from start up to stop."""

    cell: Cell
    start: int
    stop: int


@dataclass(frozen=True)
class Plan:
    """Everything that decides the results. It is all that a worker needs."""

    design: Design
    p: int
    grid: Grid
    methods: dict[str, Procedure]
    replicates: int
    seed: int
    alpha: float
    null: float | tuple[float, ...] | None
    width: bool
    dtype: Any
    tau2_interval: str | None = None
    prediction: bool = False

    @cached_property
    def cells(self) -> list[Cell]:
        return self.grid.cells

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "cells"}

    def parts(self, size: int) -> Iterator[Part]:
        """K varies fastest, so that threads compile their kernels side by side."""
        each = len(self.cells) // len(self.grid.ks)
        for first in range(each):
            for start in range(0, self.replicates, size):
                for cell in self.cells[first::each]:
                    yield Part(cell, start, min(start + size, self.replicates))

    @property
    def term(self) -> int:
        """The tested parameter's place in θ."""
        return self.design.term if self.design.term >= 0 else self.design.term % self.p

    @cached_property
    def contrast(self) -> Contrast:
        d = self.design.model(self.grid.ks[0]).d
        return contrast_of([self.term], self.p if self.term < self.p else self.p + d)

    @cached_property
    def has_tau2(self) -> bool:
        return bool(self.design.spec(self.grid.ks[0]).names)

    def labels(self, cell: Cell) -> dict[str, Any]:
        """The columns that name a cell in the results."""
        return {n: x for n, x in cell.columns.items() if self.has_tau2 or n != "heterogeneity"}

    def traced(self, method: Procedure, k: int) -> Any:
        """A method's estimator, as a kernel for k studies takes it."""
        model: Any = method.model_for(self.design.model(k, self.p))
        if isinstance(method.estimator, OwnMethod):
            clusters = self.design.spec(k).clusters
            codes = None if clusters is None else clusters.codes.astype(int)
            return method.estimator.traced(model, codes, self.term, self.dtype)
        return traced_for(method.estimator, model.signature(), len(model.y), self.dtype)

    @property
    def nulls(self) -> tuple[float, ...]:
        return (
            self.null if isinstance(self.null, tuple) else () if self.null is None else (self.null,)
        )

    @property
    def null_columns(self) -> list[dict[str, float]]:
        """A list of null values gives each a row."""
        return [{"null": null} for null in self.null] if isinstance(self.null, tuple) else [{}]

    @property
    def truth_varies(self) -> bool:
        return callable(self.design.truth)

    def truth(self, cell: Cell) -> float:
        truth = self.design.truth
        return finite_number(f"truth at {cell}", truth(cell.columns)) if callable(truth) else truth

    @property
    def limits(self) -> bool:
        return self.width or self.prediction

    def scales(self, cell: Cell) -> Scales:
        se = ((self.design.variance + cell.heterogeneity) / cell.k) ** 0.5
        return Scales(
            cell.heterogeneity or self.design.variance, se, 4 * se if self.width else None
        )

    def chunk(self, k: int, count: int | None = None) -> int:
        """Replicates that this machine's device takes at a time, in parts of up to `count`."""
        sizes, model = [], self.design.model(k)
        for method in self.methods.values():
            kind = "shared" if STATISTICS[method.statistic].shares_draws else "own"
            slowness = (SLOWNESS[kind] if method.draws else 1) * SLOWNESS["limits"] ** self.limits
            fitted = method.model_for(model)
            slowness *= SLOWNESS["components"] if fitted.d > 2 else 1
            cost = method.estimator.cost(type(fitted))
            sizes.append(
                policy.chunk_replicates(len(model.y), self.p, cost, count, method.draws, slowness)
            )
        return max(BLOCK, min(sizes))

    def part_size(self, chunk_size: int | None) -> int:
        return (chunk_size or self.chunk(min(self.grid.ks))) * policy.chunks_per_part()

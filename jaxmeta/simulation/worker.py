"""Run one part on a device of this machine."""

from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.inference.estimators import MPL, Likelihood
from jaxmeta.models.model import Model
from jaxmeta.runtime.compiling import launch, only_compiling
from jaxmeta.simulation import kernel
from jaxmeta.simulation.generation import Source, origin_of
from jaxmeta.simulation.kernel import Chunk, Findings, StatisticSet, Target
from jaxmeta.simulation.measures import measure
from jaxmeta.simulation.own_method import STATISTICS
from jaxmeta.simulation.plan import Part, Plan
from jaxmeta.simulation.tally import Tally, add
from jaxmeta.solvers.solution import Null, Solution


class Result(NamedTuple):
    tally: Tally
    findings: list[Findings] | None  # of each method, if the replicates are kept


class _Group(NamedTuple):
    """The methods that share a fit."""

    estimator: Any
    chunk: Chunk  # with nothing drawn yet
    statistic_sets: dict[StatisticSet, list[str]]  # with the labels of each one's methods


class Worker:
    """Runs the parts of one plan. It can be pickled, and shared by threads."""

    def __init__(self, plan: Plan, chunk_size: int | None, part_size: int, keeps: bool) -> None:
        self.plan, self.chunk_size, self.part_size, self.keeps = plan, chunk_size, part_size, keeps
        self.cancelled = False
        self._traced: dict[int, tuple[Source, list[_Group]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Worker, (self.plan, self.chunk_size, self.part_size, self.keeps)

    def __call__(self, part: Part) -> Result:
        plan, cell = self.plan, part.cell
        # Never longer than a part needs, whichever machine chose the size of the parts.
        size = self.chunk_size or plan.chunk(cell.k, min(self.part_size, plan.replicates))
        size = min(size, self.part_size)
        nulls = np.array([plan.truth(cell), *plan.nulls])
        target, scales, quantiles = _in_precision(
            plan.dtype,
            Target(plan.contrast, nulls, plan.alpha, cell.heterogeneity),
            plan.scales(cell),
            _prediction_quantiles(plan, cell.k) if plan.prediction else None,
        )

        def chunk_from(start: int) -> tuple[list[Findings], Tally]:
            indices = np.arange(start, start + size, dtype=np.uint32)
            findings = self._find(part, indices, target)
            measured = findings, indices < part.stop, target, scales, quantiles
            return findings, self._launch(measure, *measured, heavy=True)

        if cell.k not in self._traced:
            with only_compiling():
                chunk_from(0)
        total, kept = None, []
        for start in range(part.start, part.stop, size):
            if self.cancelled:
                raise CancelledError
            findings, tally = chunk_from(start)
            total = add(total, {name: _widened(array) for name, array in tally.items()})
            kept += [jax.tree.map(np.asarray, findings)] if self.keeps else []
        assert total is not None
        rejected = total["rejected"]
        total["rejected"] = rejected[:, 1:] if isinstance(plan.null, tuple) else rejected[:, -1]
        count = part.stop - part.start
        joined = jax.tree.map(lambda *each: np.concatenate(each)[:count], *kept) if kept else None
        return Result(total, joined)

    def _launch(self, function: Any, *args: Any, heavy: bool = False) -> Any:
        return launch(function, *args, x64=self.plan.dtype == np.float64, heavy=heavy)

    def _find(self, part: Part, indices: np.ndarray, target: Target) -> list[Findings]:
        plan, k = self.plan, part.cell.k
        if k not in self._traced:
            source = Source(plan.design, k, list(plan.grid.factors), plan.dtype)
            self._traced[k] = source, _groups(plan, source.model, k)
        source, groups = self._traced[k]
        drawn, origin = (
            source.chunk(plan.seed, part.cell, indices),
            origin_of(plan.seed, plan.design, k),
        )
        found: dict[str, Findings] = {}
        for estimator, empty, statistic_sets in groups:
            columns = dict(zip(source.model.columns, drawn, strict=False))
            if empty.model.columns[:2] != source.model.columns[:2]:
                y, v = self._launch(kernel.effects_of, Chunk(source.model, columns, None))
                columns = dict(zip(empty.model.columns, (y, v, *drawn[2:]), strict=False))
            chunk = empty._replace(drawn=empty.drawn | columns)
            restricts = any(_restricts(name) for each in statistic_sets for name in each.statistics)
            values = target.nulls[:, None] if restricts else []
            nulls = [Null(target.contrast, value) for value in values]
            fits, restricted = self._fits(chunk, estimator, nulls)
            for statistic_set, labels in statistic_sets.items():
                known = chunk, estimator, fits, restricted, statistic_set, target, indices, origin
                found |= zip(labels, self._launch(kernel.examine, *known), strict=True)
        return [found[label] for label in plan.methods]

    def _fits(
        self, chunk: Chunk, estimator: Any, nulls: list[Null]
    ) -> tuple[Solution | None, list[Solution]]:
        """The full fit, and one under each null. Where it can, one kernel makes them all."""
        if not estimator.has_likelihood:
            return None, []
        launch = partial(self._launch, heavy=estimator.cost(type(chunk.model)) > 1)
        fit = partial(launch, kernel.fit, chunk, estimator)
        if estimator.solver_for(type(chunk.model)).takes_nan and nulls:
            return fit(nulls[0]._replace(values=np.nan * nulls[0].values)), list(map(fit, nulls))
        return fit(), [launch(kernel.restrict, chunk, estimator, null) for null in nulls]


def _groups(plan: Plan, model: Model, k: int) -> list[_Group]:
    by_fit: dict[tuple[str, bool], dict[tuple[int, bool], list[str]]] = {}
    for label, method in plan.methods.items():
        drawing = method.draws, STATISTICS[method.statistic].shares_draws
        by_fit.setdefault(method.fit, {}).setdefault(drawing, []).append(label)
    groups = []
    for by_drawing in by_fit.values():
        statistic_sets = {}
        for (draws, _), labels in by_drawing.items():
            # Sorted, so that another order of the methods compiles nothing.
            labels.sort(key=lambda label: plan.methods[label].statistic)
            names = tuple(plan.methods[label].statistic for label in labels)
            statistic_sets[StatisticSet(names, draws, plan.limits, plan.tau2_interval)] = labels
        method = plan.methods[labels[0]]
        (fitted,) = _in_precision(plan.dtype, method.model_for(model))
        component = None if method.as_independent else plan.design.component
        # A lone intercept is compiled in, unless the design draws X.
        unit = {"X": None} if plan.design.fitted is None else {}
        chunk = Chunk(
            fitted, unit, np.bool_(method.takes_absent), jax.tree.map(np.int32, component)
        )
        groups.append(_Group(_anonymous(plan.traced(method, k), fitted), chunk, statistic_sets))
    return groups


def _in_precision(dtype: Any, *trees: Any) -> Any:
    def converted(value: Any) -> Any:
        return (
            np.asarray(value, dtype)
            if jnp.issubdtype(jnp.result_type(value), jnp.floating)
            else value
        )

    return jax.tree.map(converted, trees)


def _anonymous(estimator: Any, model: Model) -> Any:
    """Without what would set its kernels apart: its name, and which built-in penalty it has."""
    if not isinstance(estimator, Likelihood):
        return estimator
    penalty = estimator.penalty
    if not estimator.own and isinstance(model, MPL.needs):
        penalty = penalty.shared()
    return replace(MPL, penalty=penalty, solver=estimator.solver)


def _restricts(name: str) -> bool:
    """Whether the statistic uses the fit under the null hypothesis."""
    statistic = STATISTICS[name]
    basis = statistic.rests_on
    return statistic.needs_likelihood or (basis is not None and basis.has_likelihood)


def _prediction_quantiles(plan: Plan, k: int) -> np.ndarray:
    from scipy.special import ndtri, stdtrit

    known = [[STATISTICS[m.statistic].takes_tau2_as_known] for m in plan.methods.values()]
    tail = 1 - plan.alpha / 2
    return np.where(known, ndtri(tail), stdtrit(np.arange(k + 1).clip(min=1), tail))


def _widened(array: jax.Array) -> np.ndarray:
    return np.asarray(array).astype(np.float64 if array.dtype.kind == "f" else np.int64)

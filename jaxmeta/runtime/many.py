"""Run kernels on a batch: a small one a row at a time, a large one in chunks side by side."""

from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.question import Randomness
from jaxmeta.models.model import Model
from jaxmeta.numerics.backend import for_each
from jaxmeta.numerics.triangular import MAX_ELIMINATED
from jaxmeta.runtime import policy
from jaxmeta.runtime.binding import Bound
from jaxmeta.runtime.blas import threads_for
from jaxmeta.runtime.compiling import refuse_if_forked, run
from jaxmeta.runtime.host import padded, run_on_host
from jaxmeta.runtime.rows import Columns, Index, Rows, each_row
from jaxmeta.runtime.threads import in_parallel, pool
from jaxmeta.runtime.waiting import progress, waiting
from jaxmeta.solvers.solution import Solution

Kernel = Callable[..., Any]

# The rows that each kind of work has had in this process.
_rows_run: Counter[int] = Counter()


class _Group(NamedTuple):
    """Rows that run in one kernel."""

    members: Bool[np.ndarray, " N"] | None  # None for all
    k: int  # the studies that the penalty sees
    padded_size: int | None  # the same when they run a row at a time, if they can be padded


class Many:
    """A batch, fitted by one estimator."""

    def __init__(
        self,
        rows: Rows,
        bound: Bound,
        solution: Solution | None = None,
        chunk_size: int | None = None,
    ) -> None:
        refuse_if_forked()
        self.rows, self.bound, self.chunk_size = rows, bound, chunk_size
        self.groups = _groups(rows, bound)
        checksum = pool().submit(rows.checksum)
        self.solution: Solution = solution or self._map(kernels.fit, None, (), None, slow=False)
        self.checksum = checksum.result()

    def refit(self, estimator: Estimator) -> "Many":
        self._check_unchanged()
        return Many(
            self.rows, Bound(estimator, self.bound.signature, self.rows.k), None, self.chunk_size
        )

    def with_model(self, **changes: Any) -> "Many":
        """The same fits, for changes that do not affect them."""
        changed = copy(self)
        changed.rows = self.rows.with_model(**changes)
        return changed

    def alone(self, row: int) -> tuple[Any, Any]:
        """One row's model and estimator, as a kernel takes them."""
        group = next(
            (g for g in self.groups if g.members is None or g.members[row]), self.groups[0]
        )
        return padded(self.rows.row(row), self.rows.k), self.bound.at(group.k)

    @property
    def model(self) -> Any:
        """That of the first row."""
        return self.rows.model

    def subset(self, index: Index) -> "Many":
        """Some of the rows, with the fits that they have."""
        self._check_unchanged()
        rows = self.rows.subset(index)
        return Many(
            rows,
            self.bound,
            jax.tree.map(lambda array: array[index], self.solution),
            self.chunk_size,
        )

    def run(
        self,
        kernel: Kernel,
        *args: Any,
        rows: Bool[np.ndarray, " N"] | None = None,
        slow: bool = False,
    ) -> Any:
        """`kernel(model, estimator, fit, *args)` of the marked rows, or all; the rest are blank."""
        self._check_unchanged()
        return self._map(kernel, self.solution, args, rows, slow)

    def _check_unchanged(self) -> None:
        refuse_if_forked()
        if self.rows.checksum() != self.checksum:
            raise InputError(
                "y, v or X has changed since the batch was fitted, which does not copy them. "
                "Fit again, or pass copies."
            )

    def _map(
        self,
        kernel: Kernel,
        fits: Solution | None,
        args: tuple[Any, ...],
        wanted: Bool[np.ndarray, " N"] | None,
        slow: bool,
    ) -> Any:
        count, in_turn = len(self.rows), self._runs_in_turn(kernel, args)

        def compute(job: tuple[_Group, int, Index]) -> Any:
            group, size, index = job
            given = self.model, self.rows.take(index), jax.tree.map(lambda a: a[index], fits), args
            if not in_turn:
                return _at_once(kernel, self.bound.at(group.k), size, *given)
            estimator = self.bound.at(group.padded_size or group.k)
            return _in_turn(kernel, estimator, group.padded_size or self.rows.k, *given)

        def allocate(like: np.ndarray) -> np.ndarray:
            whole = np.empty((count, *like.shape[1:]), like.dtype)
            if wanted is not None or self.groups[0].members is not None:
                whole.fill(_nothing(like))
            return whole

        jobs, results = list(self._jobs(wanted, _draws_in(args) if slow else 0)), None
        with waiting(f"working through {count:,} fits"):
            parts = ((job, compute(job)) for job in jobs) if in_turn else in_parallel(compute, jobs)
            for (_, _, index), part in parts:
                results = jax.tree.map(allocate, part) if results is None else results
                for whole, piece in zip(*map(jax.tree.leaves, (results, part)), strict=True):
                    whole[index] = piece
        return results

    def _runs_in_turn(self, kernel: Kernel, args: tuple[Any, ...]) -> bool:
        count, k = len(self.rows), self.rows.k
        kind = hash(
            (kernel, k, self.model.p, jax.tree.structure((self.model, self.bound.at(k), args)))
        )
        _rows_run[kind] += count
        if self.model.largest_block > MAX_ELIMINATED:
            return True  # one row's matrix products fill the machine, and a tile's its memory
        return count <= policy.MAX_ROWS_IN_TURN and _rows_run[kind] <= policy.ROWS_WORTH_COMPILING

    def _jobs(
        self, wanted: Bool[np.ndarray, " N"] | None, draws: int
    ) -> Iterator[tuple[_Group, int, Index]]:
        count, cost = len(self.rows), self.bound.estimator.cost(type(self.model))
        for group in self.groups:
            masks = [mask for mask in (group.members, wanted) if mask is not None]
            members = np.flatnonzero(np.all(masks, axis=0)) if masks else None
            length = count if members is None else len(members)
            size = policy.chunk_rows(self.rows.k, self.model.p, cost, length, draws)
            if self.chunk_size:  # a statistic that simulates needs shorter chunks than a fit
                size = min(size, self.chunk_size) if draws else self.chunk_size
            for rows in _slices(length, size):
                yield group, size, rows if members is None else members[rows]


def _draws_in(args: tuple[Any, ...]) -> int:
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Randomness))
    return max((node.draws for node in nodes if isinstance(node, Randomness)), default=1)


def _slices(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _groups(rows: Rows, bound: Bound) -> list[_Group]:
    """One group, unless studies are missing and the penalty must see only those that are there."""
    count, k, p = len(rows), rows.k, rows.model.p
    size = policy.padded_size(k) if count <= policy.MAX_ROWS_IN_TURN else k
    if not bound.estimator.own:
        return [_Group(None, k, size)]
    chunks = _slices(count, policy.chunk_rows(k, p))
    counts = np.concatenate([rows.counts(chunk) for chunk in chunks])
    # A row with too few studies fails in any group, so it needs none of its own.
    sizes = np.unique(counts[counts > p]).tolist() or [k]
    if bound.allows_absent(sizes, size):
        bound.at(size)  # now, while the penalty is as it was given
        return [_Group(None, k, size)]
    for each in sizes:
        bound.at(each)
    return (
        [_Group(None, k, None)] if sizes == [k] else [_Group(counts == n, n, None) for n in sizes]
    )


def _in_turn(
    kernel: Kernel,
    estimator: Estimator,
    k: int,
    model: Model,
    varying: Columns,
    fits: Solution | None,
    args: tuple[Any, ...],
) -> Any:
    """Each row as a single data set, padded to k studies."""

    steps = progress(range(len(varying["y"])), "fits")

    def one(row: tuple[Columns, Solution | None]) -> Any:
        next(steps)
        columns = {name: np.asarray(array, float) for name, array in row[0].items()}
        return kernel(padded(model.with_columns(**columns), k), estimator, row[1], *args)

    with threads_for(model.largest_block):
        return run_on_host(for_each, one, (varying, fits))


def _at_once(
    kernel: Kernel,
    estimator: Estimator,
    size: int,
    model: Model,
    varying: Columns,
    fits: Solution | None,
    args: tuple[Any, ...],
) -> Any:
    """All rows in one compiled call, padded to `size` rows."""
    count, X = len(varying["y"]), getattr(model, "X", None)
    varying = {name: _filled(np.asarray(array, float), size) for name, array in varying.items()}
    if X is not None and "X" not in varying and X.shape[1] == 1 and (X == 1).all():
        varying["X"] = None  # a lone intercept is compiled in, which spares every sum its products
    fits = jax.tree.map(lambda array: _filled(array, size), fits)
    heavy = estimator.cost(type(model)) > 1
    results = run(_over_rows(kernel), model, varying, estimator, fits, args, heavy=heavy)
    return jax.tree.map(lambda array: array[:count], results)


def _nothing(like: np.ndarray) -> float:
    return np.nan if like.dtype.kind == "f" else 0


def _filled(array: np.ndarray, size: int) -> np.ndarray:
    """Lengthened to a whole chunk with rows of NaN, which fail at once."""
    if len(array) == size:
        return array
    filler = np.full((size - len(array), *array.shape[1:]), _nothing(array), array.dtype)
    return np.concatenate([array, filler])


@cache
def _over_rows(kernel: Kernel) -> Kernel:
    def batched(
        model: Model, varying: Columns, estimator: Estimator, fits: Solution | None, args: Any
    ) -> Any:
        return each_row(lambda row, fit: kernel(row, estimator, fit, *args), model, varying, fits)

    batched.__qualname__ = f"batched {kernel.__qualname__}"  # its name in the kernel cache
    return batched

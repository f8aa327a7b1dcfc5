"""The data sets of a batch, which are read a chunk at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxmeta.models.model import Model

AnyModel = TypeVar("AnyModel", bound=Model)
Index = slice | Int[np.ndarray, " n"]
# Some of a model's columns, by name, each with a first axis for the data sets.
Columns = dict[str, Any]

_pieces = ContextVar("pieces", default=1)


@dataclass(frozen=True)
class Rows(Generic[AnyModel]):
    """One model for many data sets. NaN marks a missing study.

    The arrays are not copied, as they may be larger than memory.
    """

    model: AnyModel  # with the columns that all share, and the first row of the others
    varying: Columns

    def __len__(self) -> int:
        return len(self.varying["y"])

    @property
    def k(self) -> int:
        return len(self.model.y)

    def column(self, name: str) -> np.ndarray:
        return self.varying.get(name, getattr(self.model, name))

    def take(self, index: Index) -> Columns:
        return {name: array[index] for name, array in self.varying.items()}

    def row(self, row: int) -> AnyModel:
        columns = self.take(slice(row, row + 1))
        return self.model.with_columns(**{n: a[0].astype(float) for n, a in columns.items()})

    def subset(self, index: Index) -> "Rows[AnyModel]":
        return Rows(self.model, self.take(index))

    def with_model(self, **changes: Any) -> "Rows[AnyModel]":
        return replace(self, model=self.model.with_columns(**changes))

    def present(self, index: Index) -> Bool[np.ndarray, "n K"]:
        columns = self.take(index)
        shared = [getattr(self.model, name) for name in self.model.columns if name not in columns]
        arrays = [*columns.values(), *(array[None] for array in jax.tree.leaves(shared))]
        gaps = [np.isnan(array).any(axis=tuple(range(2, array.ndim))) for array in arrays]
        return ~sum(gaps[1:], gaps[0])

    def counts(self, index: Index) -> Int[np.ndarray, " n"]:
        """Of the studies that are present. A sum shows quickly that all of them are."""
        columns = self.take(index)
        with np.errstate(all="ignore"):
            total = sum(np.sum(array) for array in (*columns.values(), *self.model.data))
        return (
            self.present(index).sum(axis=1)
            if np.isnan(total)
            else np.full(len(columns["y"]), self.k)
        )

    def checksum(self) -> Any:
        """Changes if the arrays do."""
        arrays = self.varying.values()
        return [int(array.view(f"u{array.itemsize}").sum(dtype=np.uint64)) for array in arrays]


@dataclass(frozen=True)
class Subsets(Rows[AnyModel]):
    """Subsets of one data set. y repeats its outcomes, and `kept` marks those in each row."""

    kept: Callable[[Int[np.ndarray, "n 1"]], Bool[np.ndarray, "n K"]]

    def take(self, index: Index) -> Columns:
        kept, y = self.kept(np.arange(len(self))[index, None]), self.model.y
        return {"y": np.where(kept.reshape(*kept.shape, *(1,) * (y.ndim - 1)), y, np.nan)}

    def checksum(self) -> None:
        return None


@contextmanager
def in_pieces(count: int) -> Iterator[None]:
    """In what is traced here, a chunk's data sets run as this many pieces, in turn."""
    token = _pieces.set(count)
    try:
        yield
    finally:
        _pieces.reset(token)


def each_row(function: Callable[..., Any], model: Model, varying: Columns, *args: Any) -> Any:
    """`function(model, *args)` of each data set, under `vmap`. None stands for a column of ones."""

    def one(row: Columns, *args: Any) -> Any:
        ones = {name: jnp.ones_like(getattr(model, name)) for name in row if row[name] is None}
        return function(model.with_columns(**row | ones).without_nan(), *args)

    if _pieces.get() == 1:
        return jax.vmap(one)(varying, *args)
    size = max(len(varying["y"]) // _pieces.get(), 1)
    return jax.lax.map(lambda each: one(*each), (varying, *args), batch_size=size)

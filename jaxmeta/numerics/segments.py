"""Sums over groups of rows, in time linear in the number of rows."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax.tree_util import register_dataclass, register_static
from jaxtyping import Array, Int, Shaped

from jaxmeta.numerics.backend import is_host, xp
from jaxmeta.numerics.linalg import gram


def lengthened(index: Int[Array, " K"], k: int) -> Int[Array, " k"]:
    """For data that were padded to k rows. The added rows are absent, so any index serves."""
    return (
        index if len(index) == k else xp.concatenate([index, xp.zeros(k - len(index), index.dtype)])
    )


def by_row(factors: Shaped[Array, " K"], like: Shaped[Array, "K ..."]) -> Shaped[Array, "K ..."]:
    """Shaped to multiply the rows of a vector or of a matrix."""
    return factors.reshape(-1, *(1,) * (like.ndim - 1))


@register_dataclass
@dataclass(frozen=True)
class Groups:
    """Each row's group. A group may be empty."""

    index: Int[Array, " K"]
    size: int = field(metadata={"static": True})

    def totals(self, values: Shaped[Array, "K ..."]) -> Shaped[Array, "size ..."]:
        index = lengthened(self.index, len(values))
        if is_host():
            totals = np.zeros((values[0].size, self.size), values.dtype)
            for total, column in zip(totals, values.reshape(len(values), -1).T, strict=True):
                np.add.at(total, index, column)
            return totals.T.reshape(self.size, *values.shape[1:])  # type: ignore[return-value]
        return jax.ops.segment_sum(values, index, self.size, mode="promise_in_bounds")

    def spread(self, totals: Shaped[Array, "size ..."], k: int) -> Shaped[Array, "k ..."]:
        """Each row's group's entry."""
        return xp.take(totals, lengthened(self.index, k), axis=0, mode="clip")

    def gram(self, X: Shaped[Array, "K p"], w: Shaped[Array, " K"]) -> Shaped[Array, "p p"]:
        """XᵀWX over all the rows."""
        return gram(X, w)

    def padded(self, k: int) -> "Groups":
        """With shapes that depend on k alone, or nearly, so that compiled code is shared."""
        return Groups(lengthened(self.index, k), k if 2 * self.size > k else k // 2)


@register_static
@dataclass(frozen=True)
class Rectangle:
    """Groups whose rows take turns, so that a total is a plain sum. That suits a batch."""

    size: int

    def totals(self, values: Shaped[Array, "K ..."]) -> Shaped[Array, "size ..."]:
        return values.reshape(-1, self.size, *values.shape[1:]).sum(axis=0)

    def spread(self, totals: Shaped[Array, "size ..."], k: int) -> Shaped[Array, "k ..."]:
        shape = totals.shape[1:]
        return xp.broadcast_to(totals, (k // self.size, self.size, *shape)).reshape(k, *shape)

    def gram(self, X: Shaped[Array, "K p"], w: Shaped[Array, " K"]) -> Shaped[Array, "p p"]:
        """In two short sums, since XLA would store the terms of one long one."""
        return self.totals(X[:, :, None] * (w[:, None] * X)[:, None, :]).sum(axis=0)

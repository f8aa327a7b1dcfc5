"""A block-diagonal covariance, dense within its blocks."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.covariance.kinds import Rows
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.segments import by_row, lengthened
from jaxmeta.numerics.triangular import inverse_root

Stack = Float[Array, "B n n"]


class BlockTerm(NamedTuple):
    """A random term within blocks: it adds related ∘ LΨLᵀ."""

    related: Stack
    loadings: Float[Array, "B n q"] | None  # None if Ψ is one variance, and `related` has them

    def entries(self, matrices: Float[Array, "*c q q"]) -> Float[Array, "*c B n n"]:
        if self.loadings is None:
            return matrices[..., None] * self.related
        left = xp.tensordot(self.loadings, matrices, (2, matrices.ndim - 1))
        both = left.reshape(len(left), -1, left.shape[-1]) @ self.loadings.mT
        return self.related * xp.moveaxis(both.reshape(*left.shape[:-1], -1), (0, 1), (-3, -2))

    def traces(self, stack: Stack) -> Float[Array, "q q"]:
        """The slope in Ψ of the inner product of `stack` with those entries."""
        if self.loadings is None:
            return xp.sum(stack * self.related).reshape(1, 1)
        return xp.tensordot(self.loadings, (stack * self.related) @ self.loadings, ((0, 1), (0, 1)))


class Bucket(NamedTuple):
    """Blocks of similar size, padded to one size, so that a large block inflates no small one."""

    rows: Int[Array, "B n"]
    filled: Bool[Array, "B n"]
    correlation: Stack | None  # of the sampling errors; None if they are independent
    terms: tuple[BlockTerm, ...] = ()

    def present(self, v: Float[Array, " K"]) -> Bool[Array, "B n"]:
        return self.filled & (v[self.rows] != xp.inf)


class Layout(NamedTuple):
    buckets: tuple[Bucket, ...]
    places: Int[Array, " K"]  # of each row, when the buckets are laid end to end


class Blocks(NamedTuple):
    layout: Layout
    w: Float[Array, " K"]  # 1, or 0 for an absent row, which has the identity's entries
    matrices: tuple[Stack, ...]
    roots: tuple[Stack, ...]  # the inverse Cholesky factors

    def decorrelate(self, values: Rows) -> Rows:
        return self._product(self.roots, values)

    def transposed(self, values: Rows) -> Rows:
        return self._product([root.mT for root in self.roots], values)

    def times(self, values: Rows) -> Rows:
        return self._product(self.matrices, values)

    def logdet(self) -> Scalar:
        logs = [xp.log(xp.diagonal(root, axis1=1, axis2=2)).sum() for root in self.roots]
        return -2 * xp.stack(logs).sum()

    def draw(self, normals: Float[Array, " K"]) -> Float[Array, " K"]:
        return self.times(self.transposed(normals))

    def inverses(self) -> list[Stack]:
        """With zeros for the absent rows."""
        present = [bucket.filled * self.w[bucket.rows] for bucket in self.layout.buckets]
        roots = [root * each[:, None, :] for root, each in zip(self.roots, present, strict=True)]
        return [root.mT @ root for root in roots]

    def _product(self, stacks: Sequence[Stack], values: Rows) -> Rows:
        columns = values.reshape(len(values), -1)
        parts = [
            (stack @ columns[bucket.rows]).reshape(bucket.rows.size, columns.shape[1])
            for stack, bucket in zip(stacks, self.layout.buckets, strict=True)
        ]
        joined = xp.concatenate(parts)[lengthened(self.layout.places, len(values))]
        return by_row(self.w, values) * joined.reshape(values.shape)


def blocks(
    layout: Layout,
    v: Float[Array, " K"],
    random: Sequence[Float[Array, "q q"]],
    shift: Scalar | float = 0.0,
) -> Blocks:
    """Σ = V + shift·I + the layout's terms, each with its Ψ in `random`."""

    def matrices_on(bucket: Bucket) -> Stack:
        present, diagonal = bucket.present(v), xp.eye(bucket.rows.shape[1], dtype=bool)
        own = xp.where(present, v[bucket.rows], 1.0)
        if bucket.correlation is None:
            total = diagonal * (own + shift)[:, None, :]
        else:
            se = xp.sqrt(own)
            total = bucket.correlation * se[:, :, None] * se[:, None, :] + diagonal * shift
        for term, matrix in zip(bucket.terms, random, strict=True):
            total += term.entries(matrix)
        return xp.where(present[:, :, None] & present[:, None, :], total, diagonal)

    matrices = tuple(map(matrices_on, layout.buckets))
    w = (v != xp.inf).astype(v.dtype)
    return Blocks(layout, w, matrices, tuple(map(inverse_root, matrices)))

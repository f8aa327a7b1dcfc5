"""A covariance with crossed terms added in the space of their levels, which may be far smaller."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from jax.tree_util import register_dataclass
from jaxtyping import Array, Float, Int

from jaxmeta.models.covariance.blocks import Blocks, Stack
from jaxmeta.models.covariance.kinds import Covariance, Rows, solve
from jaxmeta.models.covariance.nested import Nested
from jaxmeta.models.covariance.terms import Term
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.linalg import gram
from jaxmeta.numerics.segments import Groups, by_row, lengthened
from jaxmeta.numerics.triangular import inverse_root

Square = Float[Array, "m m"]
# ZᵀWZ is singular, since every grouping spans the constant. It is raised by this many roundings.
RIDGE = 64


@register_dataclass
@dataclass(frozen=True)
class Levels:
    """The sparse K × m design Z of some terms' random effects. Terms may share their columns."""

    entries: tuple[tuple[Groups, Float[Array, " K"]], ...]  # one in each row: its column and value
    # Each term, by its place in the model, and its first column.
    starts: tuple[tuple[int, int], ...] = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.entries[0][0].size

    def totals(self, values: Rows) -> Float[Array, "m ..."]:
        """Zᵀ·values."""
        parts = [at.totals(by_row(z, values) * values) for at, z in self.padded(len(values))]
        return sum(parts[1:], parts[0])

    def spread(self, effects: Float[Array, "m ..."], k: int) -> Rows:
        """Z·effects."""
        parts = [by_row(z, effects) * at.spread(effects, k) for at, z in self.padded(k)]
        return sum(parts[1:], parts[0])

    def padded(self, k: int) -> Iterator[tuple[Groups, Float[Array, " k"]]]:
        return ((Groups(lengthened(g.index, k), g.size), lengthened(z, k)) for g, z in self.entries)

    def covariance(self, terms: Sequence[Term], matrices: Sequence[Array]) -> Square:
        """That of the random effects, from each term's Ψ."""
        parts = []
        for j, start in self.starts:
            own = xp.kron(relation_of(terms[j]), matrices[j])
            parts.append(xp.pad(own, (start, self.size - start - len(own))))
        return sum(parts[1:], parts[0])

    def products(self, covariance: Covariance) -> tuple[Square, Float[Array, " m"]]:
        """ZᵀΣ⁻¹Z, and its diagonal before the nested terms reduce it."""
        k, m = len(covariance.w), self.size
        if isinstance(covariance, Nested):
            groups, weights = covariance.groups, solve(covariance.inner, covariance.u)
            cells = sum(
                _table(lengthened(groups.index, k), at.index, weights * z, (groups.size, m))
                for at, z in self.padded(k)
            )
            products, sizes = self.products(covariance.inner)
            return products - gram(cells, covariance.psi / covariance.growth), sizes  # type: ignore[arg-type]
        parts = [
            _table(a.index[left], b.index[right], inverse * za[left] * zb[right], (m, m))
            for left, right, inverse in _inverses(covariance)
            for (a, za), (b, zb) in product(self.padded(k), repeat=2)
        ]
        products = sum(parts[1:], parts[0])
        return products, xp.diag(products)


def relation_of(term: Term) -> Array:
    assert term.groups is not None
    return xp.eye(term.groups.size) if term.relation is None else term.relation


def _inverses(covariance: Covariance) -> Iterator[tuple[Array, Array, Stack]]:
    """The rows, the columns and the entries of the inverse of a diagonal or of blocks."""
    if not isinstance(covariance, Blocks):
        yield xp.arange(len(covariance.w)), xp.arange(len(covariance.w)), covariance.w
        return
    for bucket, inverse in zip(covariance.layout.buckets, covariance.inverses(), strict=True):
        yield bucket.rows[:, :, None], bucket.rows[:, None, :], inverse


def _table(
    rows: Int[Array, "..."], columns: Int[Array, "..."], values: Array, shape: tuple[int, int]
) -> Float[Array, "a b"]:
    cells = Groups((rows * shape[1] + columns).ravel(), shape[0] * shape[1])
    return cells.totals(values.ravel()).reshape(shape)


class Crossed(NamedTuple):
    """Σ = inner + ZSZᵀ.

    With ZᵀWZ = CCᵀ under the inner weights, ZC⁻ᵀ is orthonormal once it has been whitened, and in
    that basis Σ is I + CᵀSC. So only that matrix is factorised, and S may be singular.
    """

    inner: Covariance
    levels: Levels
    S: Square
    C: Square
    to_basis: Square  # C⁻¹
    root: Square  # the inverse Cholesky factor of I + CᵀSC

    @property
    def w(self) -> Float[Array, " K"]:
        return self.inner.w

    def decorrelate(self, values: Rows) -> Rows:
        values = self.inner.decorrelate(values)
        return values + self._change(self.root, by_row(self.w, values) * values)

    def transposed(self, values: Rows) -> Rows:
        change = self._change(self.root.T, values)
        return self.inner.transposed(values + by_row(self.w, values) * change)

    def times(self, values: Rows) -> Rows:
        present = by_row(self.w > 0, values)
        effects = self.S @ self.levels.totals(present * values)
        return self.inner.times(values) + present * self.levels.spread(effects, len(values))

    def logdet(self) -> Scalar:
        return self.inner.logdet() - 2 * xp.log(xp.diag(self.root)).sum()

    def draw(self, normals: Float[Array, " K"]) -> Float[Array, " K"]:
        return self.times(self.transposed(xp.sqrt(self.w) * normals))

    def _change(self, root: Square, weighted: Rows) -> Rows:
        along = self.to_basis @ self.levels.totals(self.inner.transposed(weighted))
        effects = self.to_basis.T @ (root @ along - along)
        return self.inner.decorrelate(self.levels.spread(effects, len(weighted)))


def crossed(inner: Covariance, levels: Levels, S: Square) -> Crossed:
    products, sizes = levels.products(inner)
    ridge = RIDGE * xp.finfo(S.dtype).eps * xp.abs(xp.where(sizes == 0, sizes.max(), sizes))
    products = products + xp.diag(ridge)
    to_basis = inverse_root(products)
    C = xp.tril(products @ to_basis.T)
    root = inverse_root(xp.eye(len(S), dtype=S.dtype) + C.T @ S @ C)
    return Crossed(inner, levels, S, C, to_basis, root)

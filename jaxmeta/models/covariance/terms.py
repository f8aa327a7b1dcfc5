"""One random term: the effects that the rows of a group share."""

from dataclasses import dataclass, field, replace

from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.covariance.patterns import Matrix, Pattern, Vector
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.segments import Groups, lengthened


@register_dataclass
@dataclass(frozen=True)
class Term:
    """It adds relation[gᵢ, gⱼ]·Ψ[lᵢ, lⱼ] to Σᵢⱼ, for rows in groups g at inner levels l.

    With random slopes, zᵢᵀΨzⱼ takes the place of Ψ[lᵢ, lⱼ].
    """

    groups: Groups | None  # None for a group to each row
    pattern: Pattern = field(metadata={"static": True}, default=Pattern())
    levels: Int[Array, " K"] | None = None  # None for one level
    relation: Float[Array, "m m"] | None = None  # None for independent groups
    slopes: Float[Array, "K q"] | None = None  # each row's z, in place of `levels`

    @property
    def is_plain(self) -> bool:
        """Whether all the rows of a group have one effect in common."""
        return self.levels is None and self.slopes is None

    def loading(self, vector: Float[Array, " q"], k: int) -> Float[Array, " k"]:
        """Each row's level's entry."""
        if self.slopes is not None:
            return self._slopes(k) @ vector
        if self.levels is None:
            return xp.broadcast_to(vector, (k,))
        return vector[lengthened(self.levels, k)]

    def members(self, k: int) -> Bool[Array, "k variances"]:
        """The rows to which each of the term's variances belongs."""
        return xp.ones((k, 1), bool) if self.pattern.variances == 1 else self.indicators(k)

    def squares(self, k: int) -> Array:
        """What each of the term's variances is multiplied by in each row."""
        return self.members(k) if self.slopes is None else self._slopes(k) ** 2

    def variances(self, psi: Vector, k: int) -> Float[Array, " k"]:
        """What the term adds to the variance of each row's true effect."""
        if self.slopes is None:
            return xp.sum(self.members(k) * psi[: self.pattern.variances], axis=1)
        return xp.sum(self._slopes(k) @ self.pattern.matrix(psi) * self._slopes(k), axis=1)

    def indicators(self, k: int) -> Bool[Array, "k q"]:
        if self.slopes is not None:
            return self._slopes(k) != 0
        assert self.levels is not None
        return lengthened(self.levels, k)[:, None] == xp.arange(self.pattern.q)

    def entries(self, matrix: Matrix, rows: Int[Array, "B n"]) -> Float[Array, "B n n"]:
        """What the term adds to Σ among each set of rows, when Ψ = matrix."""
        left, right = _crossed(rows if self.groups is None else self.groups.index[rows])
        related = left == right if self.relation is None else self.relation[left, right]
        if self.slopes is not None:
            return related * (self.slopes[rows] @ matrix @ self.slopes[rows].mT)
        return related * matrix[(0, 0) if self.levels is None else _crossed(self.levels[rows])]

    def padded(self, k: int) -> "Term":
        levels = None if self.levels is None else lengthened(self.levels, k)
        slopes = None if self.slopes is None else self._slopes(k)
        groups = self.groups and self.groups.padded(k)
        return replace(self, groups=groups, levels=levels, slopes=slopes)

    def _slopes(self, k: int) -> Float[Array, "k q"]:
        assert self.slopes is not None
        return xp.pad(self.slopes, ((0, k - len(self.slopes)), (0, 0)))


def _crossed(index: Int[Array, "B n"]) -> tuple[Int[Array, "B n 1"], Int[Array, "B 1 n"]]:
    return index[:, :, None], index[:, None, :]

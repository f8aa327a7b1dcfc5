"""Weighted least squares by modified Gram–Schmidt.

The normal equations square the condition number. This does not, so the columns of X may have any
centre and scale, and the weights any range.
"""

from typing import Any, NamedTuple

from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.backend import custom_jvp, xp
from jaxmeta.numerics.cross_products import Eliminated
from jaxmeta.numerics.linalg import for_each_column


class Padded(NamedTuple):
    """A design with spare columns of zeros, so that one compiled program serves every p."""

    matrix: Float[Array, "K P"]
    p: Int[Array, ""]

    def __matmul__(self, beta: Float[Array, " P"]) -> Float[Array, " K"]:
        return self.matrix @ beta


Design = Float[Array, "K p"] | Padded


def unpadded(X: Design) -> tuple[Float[Array, "K P"], Any]:
    """The matrix, and how many of its columns count."""
    return (X.matrix, X.p) if isinstance(X, Padded) else (X, X.shape[1])


class Basis(NamedTuple):
    """Columns Z = XT that are orthogonal under the weights; T is unit upper triangular."""

    columns: Float[Array, "K p"]
    transform: Float[Array, "p p"]
    norms: Float[Array, " p"]  # the diagonal of ZᵀWZ; 1 for a spare column
    w: Float[Array, " K"]
    p: Any

    def project(self, y: Float[Array, " K"]) -> tuple[Float[Array, " p"], Float[Array, " K"]]:
        """The coefficients of y on X, and the residuals."""

        def step(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            beta, residuals = state
            column = self.columns[:, k]
            slope = xp.sum(self.w * column * residuals) / self.norms[k]
            return beta + slope * self.transform[:, k], residuals - slope * column

        return for_each_column(self.p, step, (xp.zeros(len(self.norms), y.dtype), y))

    def covariance(self) -> Float[Array, "p p"]:
        """(XᵀWX)⁻¹."""
        return (self.transform / self.norms) @ self.transform.T

    def variances(self, rows: Float[Array, "*n p"]) -> Float[Array, " *n"]:
        """xᵀ(XᵀWX)⁻¹x for each row, as a sum of squares, which cannot cancel."""
        return xp.sum((rows @ self.transform) ** 2 / self.norms, axis=-1)

    def logdet(self) -> Float[Array, ""]:
        """log|XᵀWX|."""
        return xp.log(self.norms).sum()

    def leverages(self) -> Float[Array, " K"]:
        """The diagonal of the hat matrix H = X(XᵀWX)⁻¹XᵀW."""
        return self.w * xp.sum(self.columns**2 / self.norms, axis=1)

    def spans(self, X: Design) -> Bool[Array, ""]:
        """Whether each column of X adds more than rounding error to those before it."""
        tolerance = float(xp.finfo(self.w.dtype).eps) ** (4 / 3)
        lengths = xp.sum(self.w[:, None] * unpadded(X)[0] ** 2, axis=0)
        return xp.all(self.norms > tolerance * lengths)


def orthogonalise(X: Design, w: Float[Array, " K"], drop_zeros: bool = False) -> Basis:
    """The basis in which each column of X has had those before it regressed out.

    With `drop_zeros`, a column of zeros gets a coefficient of 0, and not NaN.
    """
    matrix, p = unpadded(X)
    index = xp.arange(matrix.shape[1])

    def step(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, transform = state
        products = xp.sum((w * columns[:, k])[:, None] * columns, axis=0)
        slopes = xp.where(
            (index > k) & (products[k] > 0 if drop_zeros else True), products / products[k], 0.0
        )
        return (
            columns - columns[:, k][:, None] * slopes,
            transform - transform[:, k][:, None] * slopes,
        )

    start = matrix, xp.eye(len(index), dtype=matrix.dtype)
    columns, transform = for_each_column(p - 1, step, start)
    norms = xp.sum(w[:, None] * columns * columns, axis=0)
    if isinstance(X, Padded):
        norms = xp.where(index < p, norms, 1.0)
    return Basis(columns, transform, xp.where(norms > 0, norms, 1.0) if drop_zeros else norms, w, p)


def _gram_logdet(X: Design, w: Float[Array, " K"]) -> Float[Array, ""]:
    """Differentiated by Jacobi's formula and not step by step through the basis."""
    return orthogonalise(X, w).logdet()


def _jacobi(primals: tuple[Design, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (X, w), (X_change, w_change) = primals, tangents
    basis, (X_change, _) = orthogonalise(X, w), unpadded(X_change)
    changes = xp.zeros_like(basis.norms)
    if not isinstance(w_change, SymbolicZero):
        changes += xp.sum(w_change[:, None] * basis.columns * basis.columns, axis=0)
    if not isinstance(X_change, SymbolicZero):
        changes += 2 * xp.sum(w[:, None] * basis.columns * (X_change @ basis.transform), axis=0)
    return basis.logdet(), xp.sum(changes / basis.norms)


_by_basis = custom_jvp(_gram_logdet, _jacobi, symbolic_zeros=True)


def gram_logdet(X: Design | Eliminated, w: Float[Array, " K"]) -> Float[Array, ""]:
    """log|XᵀWX|, from X or from its elimination under these weights."""
    if isinstance(X, Eliminated):
        return sum(map(xp.log, X.columns), xp.zeros((), w.dtype))
    return _by_basis(X, w)

"""The built-in penalties: functions `f(tau2, v, X)` that are added to the log-likelihood."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float

from jaxmeta.models.covariance.kinds import Covariance, diagonal
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import gram_logdet


def ml(tau2: Scalar, v: Float[Array, " K"], X: Float[Array, "K p"]) -> Scalar:
    """No penalty: maximum likelihood. The arguments are as for `mpl`.

    Returns:
        Zero.

    Examples:
        >>> print(jm.core.penalties.ml(0.5, np.array(v), np.array(X)))
        0.0
    """
    return xp.zeros_like(tau2)


def mpl(tau2: Scalar, v: Float[Array, " K"], X: Float[Array, "K p"]) -> Scalar:
    """−½ log|XᵀWX|, which removes the first-order mean bias of τ̂² (Kosmidis, Guolo and Varin).

    Args:
        tau2: The between-study variance.
        v: The K sampling variances.
        X: The whole design matrix, of shape (K, p).

    Returns:
        A scalar to add to the log-likelihood.

    Examples:
        >>> round(float(jm.core.penalties.mpl(0.5, np.array(v), np.array(X))), 4)  # −½ log 2
        -0.3466
    """
    return mpl_under(diagonal(v, tau2), X)


def mpl_under(covariance: Covariance, X: Any) -> Scalar:
    """The same for W = Σ⁻¹ of any kind."""
    return -0.5 * gram_logdet(covariance.decorrelate(X), covariance.w)


def median(tau2: Scalar, v: Float[Array, " K"], X: Float[Array, "K p"]) -> Scalar:
    """−½ log|XᵀWX| − ⅙ log tr W², which reduces median bias (Kyriakou, Kosmidis and Sartori).

    The arguments are as for `mpl`.

    Returns:
        A scalar to add to the log-likelihood.

    Examples:
        >>> round(float(jm.core.penalties.median(0.5, np.array(v), np.array(X))), 4)  # −⅔ log 2
        -0.4621
    """
    return mpl(tau2, v, X) + _median_term(tau2, v, X)


def _median_term(tau2: Scalar, v: Float[Array, " K"], X: Float[Array, "K p"]) -> Scalar:
    w = diagonal(v, tau2).w
    return -xp.log(xp.sum(w * w)) / 6


def boundary_avoiding(tau2: Scalar, v: Float[Array, " K"], X: Float[Array, "K p"]) -> Scalar:
    """log τ, which keeps τ̂² off zero (Chung, Rabe-Hesketh and Choi).

    The arguments are as for `mpl`.

    Returns:
        A scalar to add to the log-likelihood.

    Examples:
        >>> round(float(jm.core.penalties.boundary_avoiding(4.0, v, X)), 4)  # log 2
        0.6931
    """
    return 0.5 * xp.log(tau2)


_TERMS = (mpl, _median_term, boundary_avoiding)


@register_dataclass
@dataclass(frozen=True)
class BuiltIn:
    """A sum of some of three terms. It ignores absent studies, and has no scale of its own."""

    is_own: ClassVar[bool] = False
    uses_beta: ClassVar[bool] = False

    terms: tuple[int, ...] = field(metadata={"static": True})
    switches: Bool[Array, " n"] | None = None  # which of them count, if that is left to run time

    def __call__(self, parameter: Any, *data: Any, mpl: Scalar | None = None, **_: Any) -> Scalar:
        """`mpl` is the value of the first term, from a model that has its own form of it."""
        total = xp.zeros((), parameter.dtype)
        for place, j in enumerate(self.terms):
            value = mpl if j == 0 and mpl is not None else _TERMS[j](parameter, *data)
            value = value if self.switches is None else xp.where(self.switches[place], value, 0.0)
            total = value if place == 0 else total + value
        return total

    def shared(self, with_all: bool = False) -> "BuiltIn":
        """In a form whose compiled code also serves ML and MPL, or else every built-in penalty."""
        if self.switches is not None:
            return self
        terms = (0, 1, 2) if with_all or any(self.terms) else (0,)
        return BuiltIn(terms, np.isin(terms, self.terms))  # type: ignore[arg-type]


NO_PENALTY = BuiltIn(())
_BUILT_IN = {
    ml: NO_PENALTY,
    mpl: BuiltIn((0,)),
    median: BuiltIn((0, 1)),
    boundary_avoiding: BuiltIn((2,)),
}


def as_built_in(function: PenaltyFunction) -> BuiltIn | None:
    bare = getattr(function, "func", function)
    return next((penalty for known, penalty in _BUILT_IN.items() if known is bare), None)

"""The Knapp–Hartung test."""

from jaxtyping import Array, Bool

from jaxmeta.inference.question import Question, Test
from jaxmeta.inference.student import f_test
from jaxmeta.models.model import Psi
from jaxmeta.models.normal import Normal
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.tracing.tiles import tiled


def knapp_hartung(question: Question) -> Test:
    """The Wald statistic over q·s², against F(q, K − p); s² = Q(τ̂²)/(K − p) may be below 1."""
    model = question.model
    return f_test(question, model.df, tiled(_dispersion)(model, question.fit.psi))


def fits_exactly(model: Normal, psi: Psi) -> Bool[Array, ""]:
    """Whether s² is only rounding error, so that the interval has no width."""
    return model.regression(psi).q / model.df <= rounding(model, psi)


def _dispersion(model: Normal, psi: Psi) -> Scalar:
    # When the model fits exactly, the statistic would be one rounding error over another.
    dispersion = xp.maximum(model.regression(psi).q / model.df, rounding(model, psi))
    return xp.where(model.df > 0, dispersion, xp.nan)


def rounding(model: Normal, psi: Psi) -> Scalar:
    """The s² that rounding error alone can leave."""
    eps = xp.finfo(model.y.dtype).eps
    return (64 * eps) ** 2 * (1 + xp.sum(model.covariance(psi).w * model.y**2))

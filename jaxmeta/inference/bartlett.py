"""The Bartlett-corrected likelihood ratio test, for one coefficient."""

from jaxmeta.inference.likelihood_ratio import likelihood_ratio
from jaxmeta.inference.question import Question, Test
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import orthogonalise
from jaxmeta.tracing.tiles import tiled


def bartlett(question: Question) -> Test:
    """LR/B against χ², where B is the mean of LR to order 1/K, at the ML estimate of τ²."""
    factor = tiled(bartlett_factor)(question.model, question.contrast, question.fit.tau2)
    return likelihood_ratio(question, factor)


def bartlett_factor(model: RandomEffects, contrast: Contrast, tau2: Scalar) -> Scalar:
    """B = 1 + {2m − c²/(2a) + c·tr(WH_Z)} / (a·tr W²).

    z is the tested column with the others, Z, regressed out; a = zᵀWz, c = zᵀW²z and
    m = (Wz)ᵀW(I − H_Z)(Wz).
    """
    nuisance, tested = contrast.split(model.X)
    w = model.covariance(tau2).w
    basis = orthogonalise(nuisance, w)
    _, z = basis.project(tested[:, 0])
    a, c = xp.sum(w * z**2), xp.sum((w * z) ** 2)
    m = xp.sum(w * basis.project(w * z)[1] ** 2)
    return 1 + (2 * m - c**2 / (2 * a) + c * xp.sum(w * basis.leverages())) / (a * xp.sum(w**2))

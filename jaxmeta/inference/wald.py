"""The Wald test."""

from jaxmeta.inference.distributions import Tail, chi2_tail
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Test
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.covariance.kinds import regress
from jaxmeta.models.model import Psi
from jaxmeta.models.normal import Normal
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.linalg import checked_inverse
from jaxmeta.tracing.tiles import tiled


def wald(question: Question) -> Test:
    """(γ̂ − γ)ᵀ cov(γ̂)⁻¹ (γ̂ − γ) against χ², at the fit's components."""
    fit = question.fit

    def at(hypothesis: Hypothesis) -> Outcome:
        statistic = squared_distance(question, hypothesis)
        pvalue = chi2_tail(statistic, len(hypothesis.null))
        return Outcome(statistic, pvalue, hypothesis.shortfall(fit)[0], tail=Tail(statistic))

    return Test(at, monotone=True)


def squared_distance(question: Question, hypothesis: Hypothesis) -> Scalar:
    """The Wald statistic. For a regression it is a sum of squares, which needs no inverse."""
    fit, rows = question.fit, question.contrast.rows
    shortfall = hypothesis.shortfall(fit)
    if question.is_regression:
        return tiled(_sum_of_squares)(question.model, question.contrast, shortfall, fit.psi)
    return shortfall @ checked_inverse(rows @ fit.cov @ rows.T) @ shortfall


def _sum_of_squares(model: Normal, contrast: Contrast, shortfall: Scalar, psi: Psi) -> Scalar:
    nuisance, tested = contrast.split(model.X)
    return regress(model.covariance(psi), nuisance, tested @ shortfall).q

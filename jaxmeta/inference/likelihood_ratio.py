"""The likelihood ratio test, with or without a penalty."""

from jaxmeta.inference.distributions import Tail, chi2_quantile, chi2_tail
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Test
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.solvers.solution import Solution


def likelihood_ratio(question: Question, divisor: Scalar | float = 1.0) -> Test:
    """2{ℓ*(θ̂) − ℓ*(θ̃)} against χ², where ℓ* has the fit's own penalty."""
    df = len(question.contrast.rows)

    def at(hypothesis: Hypothesis) -> Outcome:
        statistic = ratio(hypothesis, question.likelihood, question.fit) / divisor
        sign = hypothesis.shortfall(question.fit)[0]
        return Outcome(statistic, chi2_tail(statistic, df), sign, tail=Tail(statistic))

    return Test(at, cutoff=lambda alpha: divisor * chi2_quantile(alpha, df))


def ratio(hypothesis: Hypothesis, estimator: Likelihood, fit: Solution) -> Scalar:
    # At null = γ̂ the two maxima differ by rounding error, of either sign.
    return xp.maximum(2 * (fit.value - hypothesis.fit(estimator).value), 0.0)

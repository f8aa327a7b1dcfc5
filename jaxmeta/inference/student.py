"""Wald's statistic against Student's t, or against F for several parameters."""

from jaxmeta.inference.distributions import Tail, f_tail
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Test
from jaxmeta.inference.wald import squared_distance
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp


def student(question: Question) -> Test:
    """On K − p degrees of freedom, or K − d for the d coefficients of a variance."""
    model = question.model
    fitted = model.p if len(question.contrast.basis) == model.p else model.d
    return f_test(question, model.present.sum(dtype=question.fit.beta.dtype) - fitted)


def containment(question: Question) -> Test:
    """K gives way to the fewest groups within which a tested column of X is constant."""
    model, dtype = question.model, question.fit.beta.dtype
    if not model.groupings:
        return student(question)
    present = model.present.astype(dtype)[:, None]
    X, fewest = present * model.X, present.sum()
    rounding = xp.finfo(dtype).eps ** (2 / 3) * xp.abs(X).max(axis=0)
    is_tested = (question.contrast.rows != 0).any(axis=0)
    for groups in model.groupings:
        sizes = groups.totals(present)
        means = groups.spread(groups.totals(X) / xp.maximum(sizes, 1), len(X))
        is_constant = xp.abs(X - present * means).max(axis=0) <= rounding
        count = xp.minimum(fewest, xp.sum(sizes > 0, dtype=dtype))
        fewest = xp.where((is_constant & is_tested).any(), count, fewest)
    return f_test(question, xp.maximum(fewest - model.p, 1))


def f_test(question: Question, df: Scalar, dispersion: Scalar | float = 1.0) -> Test:
    """The Wald statistic over q·dispersion, against F(q, df)."""
    df = xp.where(df > 0, df, xp.nan)

    def at(hypothesis: Hypothesis) -> Outcome:
        tested = len(hypothesis.null)
        statistic = squared_distance(question, hypothesis) / (tested * dispersion)
        pvalue, sign = f_tail(statistic, tested, df), hypothesis.shortfall(question.fit)[0]
        return Outcome(statistic, pvalue, sign, tail=Tail(tested * statistic, df))

    return Test(at, inflation=xp.sqrt(dispersion), monotone=True)

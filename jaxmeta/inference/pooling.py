"""Mantel–Haenszel and Peto pooling: a common effect from sums over the studies' counts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from jaxmeta.inference.without_likelihood import WithoutLikelihood
from jaxmeta.models.model import STATIC, Model
from jaxmeta.models.penalties.built_in import NO_PENALTY
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.backend import xp
from jaxmeta.solvers.solution import PEAKS, Solution, solution_at

Vector = Float[Array, " K"]
# Sums a value of each study within each group of studies.
Total = Callable[[Vector], Float[Array, " p"]]


class Pooled(NamedTuple):
    estimates: Float[Array, " p"]
    variances: Float[Array, " p"]
    weights: Vector


def odds_ratio(total: Total, a: Vector, n1: Vector, c: Vector, n2: Vector) -> Pooled:
    """With the variance of Robins, Breslow and Greenland."""
    b, d, n = n1 - a, n2 - c, n1 + n2
    r, s, agree = a * d / n, b * c / n, (a + d) / n
    shares = total(agree * r) / total(r) + total((1 - agree) * r) / total(s)
    others = total(agree * s) / total(r) + total((1 - agree) * s) / total(s)
    return Pooled(xp.log(total(r) / total(s)), (shares / total(r) + others / total(s)) / 2, s)


def rate_ratio(total: Total, a: Vector, n1: Vector, c: Vector, n2: Vector, less: Any = 0) -> Pooled:
    """With the variance of Greenland and Robins. Here n1 and n2 are times."""
    n = n1 + n2
    r, s, spread = a * n2 / n, c * n1 / n, n1 * n2 * (a + c) / n**2 - less / n
    return Pooled(xp.log(total(r) / total(s)), total(spread) / (total(r) * total(s)), s)


def risk_ratio(total: Total, a: Vector, n1: Vector, c: Vector, n2: Vector) -> Pooled:
    return rate_ratio(total, a, n1, c, n2, less=a * c)


def risk_difference(total: Total, a: Vector, n1: Vector, c: Vector, n2: Vector) -> Pooled:
    """With Sato's variance."""
    n = n1 + n2
    w = n1 * n2 / n
    estimate = total(w * (a / n1 - c / n2)) / total(w)
    slope = (n1**2 * c - n2**2 * a + n1 * n2 * (n2 - n1) / 2) / n**2
    level = (a * (n2 - c) + c * (n1 - a)) / (2 * n)
    return Pooled(estimate, (estimate * total(slope) + total(level)) / total(w) ** 2, w)


def peto(total: Total, a: Vector, n1: Vector, c: Vector, n2: Vector) -> Pooled:
    """Σ(O − E)/ΣV."""
    n, events = n1 + n2, a + c
    expected = events * n1 / n
    v = expected * n2 * (n - events) / (n * (n - 1))
    return Pooled(total(a - expected) / total(v), 1 / total(v), v)


# By the estimator's name and the measure.
FORMULAS = {
    "mh": {"OR": odds_ratio, "RR": risk_ratio, "RD": risk_difference, "IRR": rate_ratio},
    "peto": {"OR": peto, "PETO": peto},
}


class Tables(NamedTuple):
    """The counts of one meta-analysis. The studies that share a row of X are pooled together."""

    counts: Float[Array, "4 K"]
    members: Float[Array, "p K"]  # 1 for each study of a group
    to_beta: Float[Array, "p p"]  # from the groups' effects


@register_dataclass
@dataclass(frozen=True)
class Pooling(WithoutLikelihood):
    """It reads its own tables, and asks the model only which studies are present."""

    name: str = field(metadata=STATIC)
    title: str = field(metadata=STATIC)
    measure: str = field(metadata=STATIC, default="")
    tables: Any = None  # `Tables`, once it has been given studies

    needs: ClassVar[type[Model]] = RandomEffects
    estimates_tau2: ClassVar[bool] = False
    least_df: ClassVar[int] = 1

    def __call__(self, model: Any) -> Solution:
        (estimates, variances, _), to_beta = self._pooled(model), self.tables.to_beta
        beta, cov = to_beta @ estimates, to_beta * variances @ to_beta.T
        found = solution_at(model, NO_PENALTY, beta, xp.zeros(PEAKS), cov)
        return found.unless(~(xp.isfinite(estimates + variances) & (variances > 0)).all())

    def reweighted(self, model: RandomEffects) -> RandomEffects:
        """With variances under which least squares has this method's weights and covariance."""
        (_, variances, weights), members = self._pooled(model), self.tables.members
        v = (variances * (members @ weights)) @ members / weights
        return model.with_columns(v=xp.pad(v, (0, len(model.v) - len(v)), constant_values=xp.inf))

    def _pooled(self, model: Model) -> Pooled:
        counts, members, _ = self.tables
        members = members * model.present[: members.shape[1]]
        return FORMULAS[self.name][self.measure](lambda values: members @ values, *counts)

"""The fit with no random effects: generalised least squares under the sampling covariance."""

from typing import ClassVar

from jaxmeta.models.multilevel import Multilevel
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.built_in import NO_PENALTY
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.solvers.solution import PEAKS, Solution, solution_at


class WithVariances(Normal):
    """The models in which ψ = 0 leaves only the sampling covariance."""

    title: ClassVar[str] = "normal effects whose variances can be set to 0"


WithVariances.register(RandomEffects)
WithVariances.register(Multilevel)


def common_effect(model: Multilevel, variance: Scalar) -> Solution:
    """`variance` is 0, or NaN for data that cannot be fitted."""
    psi = xp.full(model.psi_shape, variance)
    fit, peaks = model.regression(psi), xp.stack([psi] * PEAKS)
    return solution_at(model, NO_PENALTY, fit.beta, peaks, fit.basis.covariance())

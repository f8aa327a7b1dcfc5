"""The ways to fit a model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from jax.tree_util import register_dataclass

from jaxmeta.inference import moments
from jaxmeta.inference.common_effect import WithVariances, common_effect
from jaxmeta.inference.pooling import Pooling
from jaxmeta.inference.without_likelihood import WithoutLikelihood
from jaxmeta.models.model import STATIC, MetaRegression, Model
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties import built_in
from jaxmeta.models.penalties.built_in import NO_PENALTY, BuiltIn, as_built_in
from jaxmeta.models.penalties.own import OwnPenalty
from jaxmeta.models.penalties.signature import PenaltyFunction, keyword_of
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.solvers.choice import Solver, choose_solver
from jaxmeta.solvers.one_variance.maximum import fit_at
from jaxmeta.solvers.one_variance.profile import Profile
from jaxmeta.solvers.solution import PEAKS, Constraint, Solution
from jaxmeta.tracing.tiles import tiled


@register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """Maximises a penalized likelihood. Within one kernel, the name identifies the estimator."""

    name: str = field(metadata=STATIC)
    title: str = field(metadata=STATIC)
    penalty: Any  # a `Penalty`; a user's function until it has been traced for a model
    needs: type[Model] = field(metadata=STATIC, default=Model)
    solver: str | None = field(metadata=STATIC, default=None)  # None for the model's default
    penalized: bool = field(metadata=STATIC, default=True)

    default_statistic: ClassVar[str] = "plr"
    has_likelihood: ClassVar[bool] = True
    estimates_tau2: ClassVar[bool] = True
    least_df: ClassVar[int] = 1

    @property
    def own(self) -> bool:
        """Whether the penalty is the user's."""
        return not isinstance(self.penalty, BuiltIn)

    @property
    def involves_beta(self) -> bool:
        if isinstance(self.penalty, BuiltIn | OwnPenalty):
            return self.penalty.uses_beta
        return keyword_of(self.penalty, "beta") is not None

    def solver_for(self, model: type[Model]) -> Solver:
        return choose_solver(self.solver, model, self.involves_beta)

    def cost(self, model: type[Model]) -> int:
        return self.solver_for(model).cost

    def __call__(self, model: Model, constraint: Constraint = None) -> Solution:
        """Under a null hypothesis the penalty keeps all columns of X."""
        return self.solver_for(type(model)).maximise(model, self.penalty, constraint)


@register_dataclass
@dataclass(frozen=True)
class Moments(WithoutLikelihood):
    """Weighted least squares at an estimate of τ² from a formula or an estimating equation."""

    name: str = field(metadata=STATIC)
    title: str = field(metadata=STATIC)
    tau2: Callable[[RandomEffects], Scalar] = field(metadata=STATIC)
    estimates_tau2: bool = field(metadata=STATIC, default=True)
    least_df: int = field(metadata=STATIC, default=1)  # the studies that it needs beyond p
    needs: type[Model] = field(metadata=STATIC, default=RandomEffects)

    def __call__(self, model: Any) -> Solution:
        return tiled(self._fit)(model)

    def _fit(self, model: Any) -> Solution:
        usable = model.has_full_rank() & (model.v.min() > 0) & (model.df >= self.least_df)
        tau2 = xp.where(usable, self.tau2(model), xp.nan)
        if not isinstance(model, RandomEffects):
            return common_effect(model, tau2)
        return fit_at(Profile(model, NO_PENALTY), xp.full(PEAKS, tau2))


Estimator = Likelihood | Moments | Pooling

ML = Likelihood("ml", "maximum likelihood", NO_PENALTY, penalized=False)
MPL = Likelihood("mpl", "maximum penalized likelihood", as_built_in(built_in.mpl), MetaRegression)
DL = Moments("dl", "DerSimonian–Laird", moments.dersimonian_laird)
FE = Moments("fe", "fixed effect", moments.fixed_effect, estimates_tau2=False, needs=WithVariances)

# What `method=` takes.
ESTIMATORS: dict[str, Estimator] = {
    "mpl": MPL,
    "reml": MPL,
    "ml": ML,
    "median": Likelihood(
        "median",
        "median bias-reducing penalized likelihood",
        as_built_in(built_in.median),
        RandomEffects,
    ),
    "boundary-avoiding": Likelihood(
        "boundary-avoiding",
        "boundary-avoiding penalized likelihood",
        as_built_in(built_in.boundary_avoiding),
        RandomEffects,
    ),
    "dl": DL,
    "pm": Moments("pm", "Paule–Mandel", moments.paule_mandel),
    "sj": Moments("sj", "Sidik–Jonkman", moments.sidik_jonkman),
    "he": Moments("he", "Hedges", moments.hedges),
    "fe": FE,
    "mh": Pooling("mh", "Mantel–Haenszel"),
    "peto": Pooling("peto", "Peto"),
}


def is_least_squares(model: Model, estimator: Estimator) -> bool:
    """Whether, at fixed components, the coefficients come from generalised least squares."""
    return isinstance(model, Normal) and not isinstance(estimator, Pooling)


def with_penalty(function: PenaltyFunction, name: str = "penalty") -> Likelihood:
    own = Likelihood(name, "likelihood with the user's penalty", function)
    if (penalty := as_built_in(function)) is None:
        return own
    same = next(each for each in ESTIMATORS.values() if each.penalty == penalty)
    return replace(own, penalty=penalty, needs=same.needs)

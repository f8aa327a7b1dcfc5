"""The table of statistics."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from jaxmeta.inference.bartlett import bartlett
from jaxmeta.inference.bootstrap import bootstrap
from jaxmeta.inference.calibration import calibrated, exact, require_limit
from jaxmeta.inference.double_resampling import double_resampling
from jaxmeta.inference.estimators import DL, ML, Estimator
from jaxmeta.inference.knapp_hartung import knapp_hartung
from jaxmeta.inference.likelihood_ratio import likelihood_ratio
from jaxmeta.inference.question import Question, Test
from jaxmeta.inference.robust import robust
from jaxmeta.inference.skovgaard import skovgaard
from jaxmeta.inference.student import containment, student
from jaxmeta.inference.wald import wald
from jaxmeta.models.model import Model
from jaxmeta.models.normal import Normal
from jaxmeta.models.random_effects import RandomEffects


class Statistic(NamedTuple):
    # Its forms, by the class of model that each needs. The first that applies is used.
    forms: Mapping[type[Model], Callable[[Question], Test]]
    title: str
    rests_on: Estimator | None = None  # the fit that it uses, whichever the user made
    joint: bool = False  # it tests several coefficients at once
    needs_clusters: bool = False  # it takes them as independent, whatever the model says
    needs_likelihood: bool = False  # it uses the fit's penalty, so a moment fit will not do
    needs_equivariance: bool = False  # its null distribution must be free of β
    needs_residuals: bool = False  # it scales by them, so an exact fit leaves it no width
    scales_errors: bool = False  # its limits come from standard errors of its own
    reports_df: bool = False  # its tables have a column for the degrees of freedom
    takes_tau2_as_known: bool = False  # so that a prediction is normal, not Student's t
    small_sample: bool = False  # it keeps its level with the fewest studies
    # Given a model and a penalty, it refuses a penalty that the statistic cannot use.
    vets: Callable[..., None] | None = None
    draws_in_simulation: int = 0  # for each replicate; 0 unless it draws random numbers
    shares_draws: bool = False  # drawing is most of its cost, so replicates share their normals

    @property
    def simulates(self) -> bool:
        return self.draws_in_simulation > 0

    @property
    def is_f(self) -> bool:
        """Whether it is referred to F, which for one parameter is Student's t."""
        return self.scales_errors or self.reports_df

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a squared distance in standard errors."""
        return self.is_f or self.takes_tau2_as_known

    def form_for(self, model: type[Model]) -> Callable[[Question], Test] | None:
        return next((form for needs, form in self.forms.items() if issubclass(model, needs)), None)

    def basis_after(self, estimator: Estimator) -> Estimator:
        """The estimator that it rests on, after a fit by this one."""
        return self.rests_on or estimator

    def title_after(self, estimator: Estimator, tested: int = 1) -> str:
        title = self.title if tested == 1 else self.title.replace("Student's t", "F")
        return title if estimator.penalized else title.replace("penalized ", "")


_recalibration = partial(
    Statistic,
    needs_likelihood=True,
    draws_in_simulation=199,
    needs_equivariance=True,
    small_sample=True,
)

STATISTICS = {
    "plr": Statistic(
        {Model: likelihood_ratio}, "penalized likelihood ratio", joint=True, needs_likelihood=True
    ),
    "lr": Statistic({Model: likelihood_ratio}, "likelihood ratio", rests_on=ML, joint=True),
    "wald": Statistic({Model: wald}, "Wald", joint=True, takes_tau2_as_known=True),
    "t": Statistic({Model: student}, "Student's t", joint=True, reports_df=True),
    "t-contain": Statistic(
        {Model: containment}, "Student's t with containment df", joint=True, reports_df=True
    ),
    "robust": Statistic(
        {Normal: robust},
        "cluster-robust (CR2)",
        joint=True,
        needs_clusters=True,
        reports_df=True,
        needs_residuals=True,
        scales_errors=True,
    ),
    "knapp-hartung": Statistic(
        {RandomEffects: knapp_hartung},
        "Knapp–Hartung",
        joint=True,
        needs_residuals=True,
        scales_errors=True,
    ),
    "bartlett": Statistic(
        {RandomEffects: bartlett}, "Bartlett-corrected likelihood ratio", rests_on=ML
    ),
    "skovgaard": Statistic({RandomEffects: skovgaard}, "Skovgaard's r*", rests_on=ML),
    "double-resampling": Statistic(
        {RandomEffects: double_resampling},
        "double resampling",
        rests_on=DL,
        draws_in_simulation=999,
        shares_draws=True,
    ),
    "calibrated": _recalibration(
        {RandomEffects: calibrated, Model: bootstrap}, "calibrated penalized likelihood ratio"
    ),
    "exact": _recalibration(
        {RandomEffects: exact}, "exact penalized likelihood ratio", vets=require_limit
    ),
}

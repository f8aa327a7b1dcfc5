"""Refuse what does not apply to a model, and say what to use instead."""

from collections.abc import Callable

from jaxmeta.analysis.specification.base import Specification
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import ESTIMATORS, Estimator
from jaxmeta.inference.pooling import Pooling
from jaxmeta.inference.question import Question, Test
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.models.model import Model


def require(model: type[Model], needs: type[Model], subject: str, instead: str) -> None:
    if not issubclass(model, needs):
        raise InputError(f"{subject} applies only to {needs.title}. {instead}")


def check_estimator(estimator: Estimator, spec: Specification) -> None:
    model = spec.model_type
    usable = [name for name, other in ESTIMATORS.items() if issubclass(model, other.needs)]
    instead = f"For {model.title} the methods are {listed(usable)}."
    if spec.clusters is not None:
        instead += (
            " In Python you can also fit the effects as independent, and test with "
            "statistic='robust' and cluster=."
        )
    subject = f"method={estimator.name!r}" if estimator.name in ESTIMATORS else "This penalty"
    require(model, estimator.needs, subject, instead)
    if isinstance(estimator, Pooling) and estimator.tables is None:
        raise InputError(f"{subject} pools the counts of one data set. Use fit_table or fit.")
    estimator.cost(model)  # refuses a solver that does not apply


def form_of(
    name: str, spec: Specification, tests_component: bool = False
) -> Callable[[Question], Test]:
    """The statistic in its form for this model."""
    statistic, model = STATISTICS[name], Model if tests_component else spec.model_type
    if (form := statistic.form_for(model)) is None:
        usable = listed([other for other in STATISTICS if STATISTICS[other].form_for(model)])
        if tests_component:
            raise InputError(
                f"statistic={name!r} applies only to coefficients of the mean. "
                f"Here there are {usable}."
            )
        require(
            model,
            next(iter(statistic.forms)),
            f"statistic={name!r}",
            f"For this model there are {usable}.",
        )
    spec.check_statistic(name, statistic)
    assert form is not None
    return form

"""The methods that a study compares: each an estimator with a statistic."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxmeta.analysis.applicable import check_estimator, form_of, require
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import ESTIMATORS, MPL, Estimator
from jaxmeta.inference.methods import METHODS
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.models.model import MetaRegression, Model
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.runtime.host import run_on_host
from jaxmeta.simulation.designs import Design
from jaxmeta.simulation.own_method import OWN_TEST, OwnMethod, is_own_method

Method = str | PenaltyFunction | tuple[str | PenaltyFunction, str]
Methods = str | PenaltyFunction | Sequence[Method] | Mapping[str, Method]

# Before a method's name, either word fits the effects as normal and independent, with one variance.
PREFIXES = ("independent ", "normal ")


class Procedure(NamedTuple):
    estimator: Any  # an `Estimator` or an `OwnMethod`
    statistic: str
    draws: int = 0
    takes_absent: bool = True
    as_independent: bool = False  # it does not fit the design's own model

    @property
    def fit(self) -> tuple[str, bool]:
        """Equal for the methods that share a fit."""
        return self.estimator.name, self.as_independent

    def model_for(self, model: Any) -> Model:
        """What it fits, given the design's model."""
        if self.as_independent:
            y, v = run_on_host(model.effects)
            return RandomEffects(y, v, model.X, getattr(model, "clusters", None))
        return model


def procedures_for(
    methods: Methods, draws: int | None, alpha: float, design: Design, k: int, p: int
) -> dict[str, Procedure]:
    spec, model = design.spec(k), design.model(k, p)
    procedures, labels = {}, dict[int, str]()
    for label, method in _labelled(methods).items():
        if callable(method) and is_own_method(method, model):
            subject, own = f"The method {label!r}", OwnMethod(f"method:{label}", method)
            require(type(model), MetaRegression, subject, "Give a penalty in its place.")
            # It gets each study's estimate and variance, whatever the design's likelihood.
            procedures[label] = Procedure(
                own, OWN_TEST, as_independent=not isinstance(model, Normal)
            )
            continue
        as_independent = _ignores_clusters(method)
        _, fit, statistic = _parse(method, spec)
        if callable(fit):
            first = labels.setdefault(id(fit), label)  # so that further statistics share a fit
            # The prefix keeps a penalty that is named "ml" from sharing the built-in's fit.
            name = f"penalty:{first if _is_pair(method) else label}"
            estimator = replace(options.estimator_for("mpl", fit), name=name)
        else:
            estimator = design.estimator if ESTIMATORS[fit] is MPL else ESTIMATORS[fit]
        procedure = _procedure(estimator, statistic, draws, alpha)
        _check_against(design, k, procedure, label, as_independent)
        procedures[label] = procedure._replace(as_independent=as_independent)
    return procedures


def _labelled(methods: Methods) -> dict[str, Method]:
    if not isinstance(methods, Mapping):
        given = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        names = [_parse(method, Independent())[0] for method in given]
        if len(set(names)) < len(names):
            raise InputError(
                f"methods has a name twice: {', '.join(names)}. Name them with a dict, as in "
                "methods={'weak': f, 'strong': g}."
            )
        methods = dict(zip(names, given, strict=True))
    if not methods:
        raise InputError("methods is empty. Name at least one, such as 'plr'.")
    return {str(label): method for label, method in methods.items()}


def name_of(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", "own").strip("<>")


def _is_pair(method: Any) -> bool:
    return isinstance(method, tuple | list) and len(method) == 2


def _ignores_clusters(method: Any) -> bool:
    return isinstance(method, str) and method.startswith(PREFIXES)


def _parse(method: Any, spec: Specification) -> tuple[str, Any, str]:
    """Its label, its estimator's name or its penalty, and its statistic."""
    if _ignores_clusters(method):
        prefix, _, rest = method.partition(" ")
        label, fit, statistic = _parse(rest, Independent())
        return f"{prefix} {label}", fit, statistic
    if isinstance(method, str) and "+" in method:
        method = tuple(part.strip() for part in method.split("+", 1))
    if _is_pair(method):
        fit, statistic = method[0], options.choice("statistic", method[1], STATISTICS)
        fit = fit if callable(fit) else options.choice("estimator", fit, ESTIMATORS)
        return f"{name_of(fit) if callable(fit) else fit}+{statistic}", fit, statistic
    if callable(method):
        return name_of(method), method, "plr"
    try:
        name = options.choice("method", method, METHODS)
    except InputError as error:
        raise InputError(
            f"{error} Or join an estimator and a statistic, as in 'pm+knapp-hartung'."
        ) from None
    return name, spec.estimator_name(name, METHODS[name].estimator), METHODS[name].statistic


def _check_against(
    design: Design, k: int, method: Procedure, label: str, as_independent: bool
) -> None:
    spec, name, subject = design.spec(k), method.statistic, f"The method {label!r}"
    model, statistic = spec.model_type, STATISTICS[name]
    if statistic.needs_clusters and spec.clusters is None:
        raise InputError(f"The statistic {name!r} needs clusters, and this design has none.")
    tests_component = design.term >= design.model(k).p and design.fitted is not None
    if as_independent:
        require(model, MetaRegression, subject, "Drop the first word of its name.")
        check_estimator(method.estimator, Independent())
        if tests_component:
            raise InputError(f"{subject} has no scale coefficient to test.")
        return
    usable = [other for other, each in STATISTICS.items() if each.form_for(model)]
    instead = f"For this design there are {listed(usable, show=str)}."
    if issubclass(model, MetaRegression):
        prefix = PREFIXES[not issubclass(model, Normal)]
        instead += (
            f" For the usual model with one variance, write {prefix!r} before a method's name."
        )
    require(model, method.estimator.needs, subject, instead)
    require(
        model, Model if statistic.form_for(model) else next(iter(statistic.forms)), subject, instead
    )
    check_estimator(method.estimator, spec)
    form_of(name, spec, tests_component)


def _procedure(estimator: Estimator, name: str, draws: int | None, alpha: float) -> Procedure:
    _, statistic = options.statistic_for(name, estimator)
    if statistic.rests_on and statistic.rests_on.name != estimator.name:
        raise InputError(
            f"The statistic {name!r} rests on the {statistic.rests_on.title} fit, so it does not "
            f"apply to {estimator.name!r}. Name it alone."
        )
    default = statistic.draws_in_simulation
    count = default and options.check_draws(default if draws is None else draws, alpha)
    return Procedure(estimator, name, count)

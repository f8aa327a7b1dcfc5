"""What is checked: a model with its data and its penalty, from any form of the arguments."""

from typing import Any, NamedTuple

import numpy as np

from jaxmeta import core
from jaxmeta.analysis.any_fit import SingleFit
from jaxmeta.analysis.applicable import check_estimator
from jaxmeta.analysis.fit import record_of
from jaxmeta.analysis.inputs import options, own_model
from jaxmeta.analysis.inputs.counts import Counts
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.keywords import Keywords, from_arrays
from jaxmeta.data import Studies
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.runtime.host import padded


class Subject(NamedTuple):
    model: Any
    spec: Specification
    terms: tuple[str, ...]
    estimator: Likelihood

    @property
    def names(self) -> list[str]:
        """Of the entries of θ."""
        return [*map(str, self.terms), *self.spec.linear_names]


def of_studies(studies: Studies, spec: Specification, penalty: Any, solver: Any) -> Subject:
    estimator: Any = options.estimator_for("mpl", penalty, solver)
    check_estimator(estimator, spec)
    spec.check_identified(studies.X)
    return Subject(spec.model_of(studies), spec, studies.terms, estimator)


def subject_of(data: list[Any], given: dict[str, Any], rng: np.random.Generator) -> Subject:
    """`given` has the keywords that describe a model, each None unless the user gave it."""
    first, *rest = data
    if isinstance(first, SingleFit):
        _refuse_others(given | {"data": rest[0]}, [], "A fit has its own data, model and penalty.")
        fit = record_of(first)
        if not isinstance(fit.estimator, Likelihood):
            raise InputError(
                f"method={first.method!r} has no likelihood, so no gradients to check."
            )
        fit.runner.bound.check_unchanged()
        return Subject(fit.model, fit.spec, fit.terms, fit.estimator)
    if isinstance(first, core.Model):
        _refuse_others(given, ["start", "bounds", "penalty"], "This model is your own.")
        spec = own_model.specification(first, given["start"], given["bounds"])
        y, covariates = own_model.arrays(rest[0], [x for x in rest[1:] if x is not None], False)
        model = spec.build(y, *covariates)
        model = model.map_columns(lambda column: column[padded(model, len(y)).present])
        return Subject(model, spec, spec.parameters, own_model.estimator(given["penalty"]))
    built_in = [name for name in given if name not in ("start", "bounds")]
    _refuse_others(
        given | {"what follows X": data[3:] or None}, built_in, "This model is built in."
    )
    y, v, X = _synthetic_studies(rng) if all(array is None for array in data) else data
    if y is None or (v is None and not isinstance(y, Counts)):
        raise InputError("Pass both y and v, or no data at all to check on synthetic studies.")
    studies, built = from_arrays(y, v, X, Keywords(*map(given.get, Keywords._fields)))
    return of_studies(studies, built, given["penalty"], given["solver"])


def _refuse_others(given: dict[str, Any], allowed: list[str], cause: str) -> None:
    if others := [name for name in given if given[name] is not None and name not in allowed]:
        raise InputError(f"{cause} Leave out {listed(others, show=str)}.")


def _synthetic_studies(rng: np.random.Generator, k: int = 12) -> list[np.ndarray]:
    v = rng.uniform(0.01, 0.3, k)
    X = np.column_stack([np.ones(k), rng.normal(size=k), np.arange(k) % 2])
    return [rng.normal(X @ [0.5, 0.2, -0.3], np.sqrt(v + 0.1)), v, X]

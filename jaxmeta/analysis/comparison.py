"""Every method on the same studies."""

from collections.abc import Sequence

import pandas as pd

from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.options import Choices, Terms
from jaxmeta.analysis.pooling import pooling_methods
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.summary import coefficient_table
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import ESTIMATORS, Estimator
from jaxmeta.inference.methods import METHODS

OWN_METHOD = "own-plr"


def estimator_of(method: str, fit: Analysis) -> Estimator:
    """The one that a method's row rests on."""
    if method == OWN_METHOD:
        return fit.estimator
    return ESTIMATORS[fit.spec.estimator_name(method, METHODS[method].estimator)]


def compare(
    fit: Analysis, methods: Sequence[str] | None, terms: Terms | None, choices: Choices
) -> pd.DataFrame:
    if methods is None:
        own = next((n for n, m in METHODS.items() if m.estimator == fit.estimator.name), OWN_METHOD)
        usual = fit.spec.compared_methods
        usual += ("robust",) * bool(fit.robust_count)
        if not fit.spec.lists_components:
            usual = (*usual, *pooling_methods(fit.studies))
        methods = [own, *usual] if own not in usual else usual
    known = [*METHODS, *([] if fit.estimator.name in ESTIMATORS else [OWN_METHOD])]
    tables = {}
    for given in [methods] if isinstance(methods, str) else methods:
        name = options.choice("method", given, known)
        other = fit.by(estimator_of(name, fit))
        statistic = "plr" if name == OWN_METHOD else METHODS[name].statistic
        table = coefficient_table(other, terms, choices._replace(statistic=statistic))
        table.insert(0, "tau2", other.tau2)
        tables[name] = table
    if not tables:
        raise InputError("methods is empty. Name at least one, such as 'plr'.")
    joined = pd.concat(tables, names=["method"]).swaplevel()
    joined = joined.fillna({name: 0.0 for name in joined if name.endswith("_error")})
    joined = joined.reindex(
        pd.MultiIndex.from_product([table.index, tables], names=["term", "method"])
    )
    joined.attrs.update(level=choices.level, alternative=choices.alternative)
    return joined[[name for name in joined if name != "gap"] + ["gap"]]

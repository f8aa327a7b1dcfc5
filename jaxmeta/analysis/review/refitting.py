"""The fit's own estimator on another design, or on other studies."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxmeta.analysis.applicable import require
from jaxmeta.analysis.inputs.checks import check_fittable
from jaxmeta.analysis.record import Analysis
from jaxmeta.data import Studies, check_model_size
from jaxmeta.errors import InputError
from jaxmeta.models.random_effects import RandomEffects


def refitted(fit: Analysis, studies: Studies) -> Analysis:
    check_model_size(*studies.X.shape)
    check_fittable(studies)
    fit.runner.bound.check_unchanged()  # or the new fit would have another penalty than this one
    return Analysis.of(studies, fit.estimator, fit.spec)


def redesigned(fit: Analysis, X: Float[np.ndarray, "K q"], terms: tuple[str, ...]) -> Analysis:
    """The same studies with other moderators."""
    if fit.estimator.involves_beta:
        raise InputError(
            "This analysis fits other coefficients than those for which the penalty was written. "
            "Fit with a penalty that does not depend on beta."
        )
    new = refitted(fit, replace(fit.studies, X=X, terms=terms, factors={}, encode=None))
    if fit.has_clusters and not new.has_clusters:  # they were named for a robust test
        return replace(new, runner=new.runner.with_model(clusters=fit.model.clusters))
    return new


def require_independent(fit: Analysis, analysis: str) -> None:
    instead = "Use the asymmetry test, which keeps the model."
    require(type(fit.model), RandomEffects, analysis, instead)
    if fit.has_clusters:
        raise InputError(f"{analysis} needs independent effects. {instead}")


def require_mean_only(fit: Analysis, analysis: str, instead: str) -> None:
    if not fit.is_mean_only:
        raise InputError(
            f"{analysis} is for a mean effect, and this fit has moderators. Fit without them, or "
            f"{instead}."
        )

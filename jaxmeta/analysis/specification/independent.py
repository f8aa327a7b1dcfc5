"""Independent effects with one between-study variance."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.inputs.own_penalty import check_penalty
from jaxmeta.analysis.specification.base import OVERFLOWED, Specification
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.pooling import Pooling
from jaxmeta.models.random_effects import RandomEffects

COMPARED_METHODS = (
    *("plr", "median-plr", "lr", "bartlett", "skovgaard", "knapp-hartung"),
    *("wald", "dl", "double-resampling", "pm", "fe"),
)


class OneVariance(Specification):
    lists_components = False

    @property
    def names(self) -> list[str]:
        return ["tau2"]

    def component_title(self, name: str) -> str:
        return "between-study variance τ²"

    @property
    def has_r_squared(self) -> bool:
        return True

    def estimator_name(self, method: str, usual: str) -> str:
        return usual

    def notes(self, components: pd.Series, spread: Any) -> list[str]:
        notes = []
        if components.iloc[0] == 0:
            notes.append(
                "The between-study variance is estimated as 0: the studies differ no more than "
                "their sampling errors explain. That does not show that the true effects are equal"
                + ("; see the upper limit for τ²." if spread.upper > 0 else ".")
            )
        return notes

    def new_variances(self, psi: np.ndarray, new: Any, count: int) -> np.ndarray:
        return psi[..., None]

    def own_variances(self, psi: np.ndarray) -> np.ndarray:
        return psi


class Independent(OneVariance):
    model_type = RandomEffects

    def build(self, y: Any, v: Any, X: Any) -> RandomEffects:
        return RandomEffects(y, v, X)

    @property
    def compared_methods(self) -> tuple[str, ...]:
        return COMPARED_METHODS

    def check_penalty(self, model: RandomEffects, estimator: Estimator, failed: bool) -> None:
        check_penalty(model, estimator, failed)

    def why_no_maximum(self, model: RandomEffects, estimator: Estimator) -> str:
        if isinstance(estimator, Pooling):
            return (
                f"The {estimator.title} estimate is infinite or has no variance, as when a group "
                "has no events in any study. With likelihood='counts', an odds ratio stays finite."
            )
        if estimator.involves_beta:
            return (
                "No maximum was found: the penalty makes the objective unbounded in beta, or has a "
                "kink at its maximum, as a lasso does. Check its sign, and keep it smooth."
            )
        if not estimator.own and estimator.solver in (None, "profile"):
            return OVERFLOWED
        return (
            "No maximum was found. The penalty must be finite on one range of tau2, with a slope "
            "that is not NaN; the profile solver is the most reliable."
        )

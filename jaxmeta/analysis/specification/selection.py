"""A step model of selective publication."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.inputs.own_penalty import check_penalty
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Estimator
from jaxmeta.models.selection import FAVOURED, StepSelection
from jaxmeta.runtime.host import run_on_host

RESULTS = {"greater": "positive", "less": "negative", "two-sided": "positive and negative"}
MAX_STEPS = 20


@dataclass(frozen=True)
class Steps(Specification):
    model_type = StepSelection

    steps: tuple[float, ...]
    alternative: str
    fixed: tuple[float, ...] | None = None  # the weights after the first

    @classmethod
    def checked(cls, steps: Any, alternative: Any, weights: Any = None) -> Self:
        """As in metafor, the steps may end with 1."""
        alternative = options.choice("alternative", alternative, FAVOURED)
        given = np.atleast_1d(as_numbers("steps", steps)).astype(float)
        cuts = given[:-1] if given.ndim == 1 and given[-1:].tolist() == [1] else given
        is_list = cuts.ndim == 1 and 0 < len(cuts) <= MAX_STEPS
        if not (is_list and (np.diff(cuts, prepend=0, append=1) > 0).all()):
            raise InputError(
                f"The steps must be 1 to {MAX_STEPS} increasing p-values between 0 and 1, such as "
                f"0.025 and 0.5, not {given.tolist()}."
            )
        if weights is None:
            return cls(tuple(cuts.tolist()), alternative)
        weights = np.atleast_1d(as_numbers("weights", weights)).astype(float)
        if weights.shape != (len(cuts) + 1,) or not (np.isfinite(weights) & (weights > 0)).all():
            raise InputError(
                f"The weights must be {len(cuts) + 1} positive numbers, one for each interval of "
                f"p-values from the most significant on, not {weights.tolist()}."
            )
        return cls(tuple(cuts.tolist()), alternative, tuple((weights[1:] / weights[0]).tolist()))

    def build(self, y: Any, v: Any, X: Any) -> StepSelection:
        tails = len(FAVOURED[self.alternative])
        cuts: Any = np.array([-NormalDist().inv_cdf(step / tails) for step in self.steps])
        fixed: Any = None if self.fixed is None else np.array(self.fixed)
        return StepSelection(y, v, X, cuts, fixed, self.alternative)

    @property
    def intervals(self) -> list[str]:
        ends = [f"{step:g}" for step in self.steps]
        middle = map("{} < p ≤ {}".format, ends, ends[1:])
        return [f"p ≤ {ends[0]}", *middle, f"p > {ends[-1]}"]

    @property
    def names(self) -> list[str]:
        free = self.intervals[1:] if self.fixed is None else []
        return ["tau2", *(f"weight of {interval}" for interval in free)]

    @property
    def description(self) -> str:
        steps = listed(self.steps, MAX_STEPS, "{:g}".format)
        sided = "two-sided" if self.alternative == "two-sided" else "one-sided"
        weights = "estimated weights"
        if self.fixed is not None:
            weights = f"the fixed weights {listed((1, *self.fixed), MAX_STEPS + 1, '{:g}'.format)}"
        return (
            f"selection for significant {RESULTS[self.alternative]} results, with steps at {sided} "
            f"p = {steps} and {weights}"
        )

    @property
    def assumption(self) -> str:
        return (
            f"{super().assumption}, and its chance of being published as a step function of its "
            "p-value (Vevea and Hedges, 1995)"
        )

    def component_title(self, name: str) -> str:
        return "between-study variance τ²" if name == "tau2" else name

    def fault_in(self, model: Any, terms: tuple[str, ...], least_df: int = 1) -> str | None:
        fault = super().fault_in(model, terms, least_df)
        return fault or self._empty_interval(run_on_host(model.without_nan))

    def check_penalty(self, model: StepSelection, estimator: Estimator, failed: bool) -> None:
        check_penalty(model.working(), estimator, failed=False)

    def why_no_maximum(self, model: StepSelection, estimator: Estimator) -> str:
        return self._empty_interval(model) or (
            "The selection model has no maximum for these studies. Use fewer steps or fewer "
            "moderators, or fix the weights."
        )

    def _empty_interval(self, model: StepSelection) -> str | None:
        counts = run_on_host(model.counts)
        if self.fixed is not None or counts.all():
            return None
        empty = np.flatnonzero(counts == 0)
        # An empty interval joins the next one that has studies, or else the last that has.
        drop = np.where(empty < np.flatnonzero(counts)[-1], empty, empty - 1)
        steps = listed(np.take(self.steps, drop).tolist(), MAX_STEPS, "{:g}".format)
        cure = f"Drop the step{'s' * (len(drop) > 1)} {steps}, or fix the weights."
        if len(drop) == len(self.steps):
            cure = f"Drop or move {steps}, or fix the weights, as the sensitivity curve does."
        where = " or ".join(self.intervals[j] for j in empty)
        return (
            f"No study has {where} with alternative {self.alternative!r}, so the weights have no "
            f"estimate. {cure}"
        )

    def notes(self, components: pd.Series, spread: Any) -> list[str]:
        return ["Q and the studies' weights in percent do not allow for the selection."]

    def new_variances(self, psi: np.ndarray, new: Any, count: int) -> np.ndarray:
        return psi[..., :1]

    def own_variances(self, psi: np.ndarray) -> np.ndarray:
        return psi[:, 0]

"""`likelihood="counts"`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.analysis.inputs.counts import ROLES, Counts, checked_measure
from jaxmeta.analysis.specification.base import Places, Specification, complete_cases
from jaxmeta.analysis.specification.independent import OneVariance
from jaxmeta.data import Note, Studies, Topic
from jaxmeta.data.effects.measures import code_of
from jaxmeta.data.messages import listed
from jaxmeta.inference.estimators import Estimator
from jaxmeta.models.counts import CountModel
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.runtime.host import run_on_host

DISTRIBUTIONS = {
    "OR": "the first group's events as noncentral hypergeometric, given the table's margins",
    "IRR": "the first group's events as binomial, given those of both groups",
    "PLO": "each study's events as binomial",
    "IRLN": "each study's events as Poisson",
}


@dataclass(frozen=True)
class CountLikelihood(OneVariance):
    model_type = CountModel
    tau2_interval = "profile"
    study_interval = "exact interval"
    penalty_source = (
        "jaxmeta's own penalty, which joins those of Firth (1993) and of Kosmidis, Guolo and Varin "
        "(2017) and has not been published"
    )

    measure: str

    def build(self, y: Any, sizes: Any, X: Any) -> CountModel:
        return CountModel(y, sizes, X, self.measure)

    def model_of(self, studies: Studies) -> CountModel:
        return self.build(*_counts_in(studies)._columns(), studies.X)

    def placeholder(self, k: int, p: int) -> CountModel:
        return self.build(np.ones(k), np.ones((k, len(ROLES[self.measure]) - 1)), np.ones((k, p)))

    def studies_of(self, model: CountModel, terms: tuple[str, ...]) -> tuple[Studies, Places]:
        counts = Counts._of_model(model)
        studies, kept = complete_cases(RandomEffects(*counts._effects(), model.X), terms)
        return counts._described(studies, kept), kept

    def with_notes(self, studies: Studies) -> Studies:
        notes = [note for note in studies.notes if note.topic != Topic.CORRECTION]
        model = self.model_of(studies)
        if len(idle := np.compress(~run_on_host(lambda: model.present), studies.labels)):
            text = (
                f"Both groups have no events, or only events, in {listed(idle.tolist())}. Given "
                "its total, such a study says nothing of a ratio, so it has no weight."
            )
            notes.append(Note(Topic.CORRECTION, text))
        text = "The fit needs no correction for zero cells. Only a study's own estimate has one."
        return replace(studies, notes=(*notes, Note(Topic.CORRECTION, text)))

    @property
    def description(self) -> str:
        return f"a likelihood for counts, with {DISTRIBUTIONS[self.measure]}"

    @property
    def assumption(self) -> str:
        return f"{DISTRIBUTIONS[self.measure]} (Stijnen et al., 2010)"

    def column_names(self, model: Any, terms: Sequence[str]) -> list[str]:
        return [*ROLES[self.measure], *terms]

    def why_no_maximum(self, model: CountModel, estimator: Estimator) -> str:
        present = run_on_host(lambda: model.present)
        if not run_on_host(model.has_full_rank):
            which = "The studies that are left cannot tell the coefficients apart"
            return (
                f"{which if present.any() else 'No study is left'} without those in which both "
                "groups have no events, or only events. Those say nothing of a ratio."
            )
        if estimator.own:
            return (
                "No maximum was found. For counts the penalty must be smooth wherever tau2 is "
                "positive, and must keep beta and tau2 finite when few studies have events."
            )
        if estimator.penalized:
            return "No maximum was found. Check the counts and the moderators for extreme values."
        return (
            "The maximum likelihood estimate is infinite, as when a group or a level has no events "
            "in any study. The default, method='mpl', keeps it finite."
        )

    def notes(self, components: pd.Series, spread: Any) -> list[str]:
        if components.iloc[0] > 0 or spread.upper < np.inf:
            return super().notes(components, spread)
        return [
            "τ² has no finite estimate, and is held at 0: that takes more studies than "
            "coefficients whose count is neither the least nor the greatest possible. So the "
            "intervals assume that the true effects are equal, and can be too narrow."
        ]

    def study_limits(self, studies: Studies, alpha: float) -> Float[np.ndarray, "2 K"]:
        """Exact: each is the η at which the count, or one beyond it, has probability α/2."""
        from scipy.special import betaincinv, gammaincinv, logit

        y, sizes = _counts_in(studies)._columns()
        tails, first = np.array([[alpha / 2], [1 - alpha / 2]]), np.stack([y, y + 1])
        if self.measure == "OR":
            return np.transpose([_conditional_limits(alpha, *row) for row in np.c_[y, sizes]])
        if self.measure == "IRLN":
            limits = np.log(gammaincinv(first, tails) / sizes[:, 0])
        else:
            limits = logit(betaincinv(first, sizes[:, 0] + 1 - first, tails))
            limits -= np.log(sizes[:, 1] / sizes[:, 2]) if self.measure == "IRR" else 0.0
        return np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)


def _conditional_limits(alpha: float, y: float, total: float, n1: float, n2: float) -> Any:
    from scipy.stats.contingency import odds_ratio

    table = np.array([[y, n1 - y], [total - y, n2 - total + y]], np.int64)
    with np.errstate(divide="ignore"):
        return np.log(odds_ratio(table).confidence_interval(1 - alpha))


def _counts_in(studies: Studies) -> Counts:
    measure = checked_measure(code_of(studies.scale))
    assert studies.summaries is not None
    return Counts(measure, **{str(role): own for role, own in studies.summaries.items()})


def for_counts(studies: Studies) -> tuple[Studies, Specification]:
    counts = _counts_in(studies)
    counts._check(lambda i: f"Study {studies.labels[i]}")
    spec = CountLikelihood(counts.measure)
    return spec.with_notes(studies), spec

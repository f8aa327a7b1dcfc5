"""Trials as independent contrasts with one variance τ², which is the paper's model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmeta.analysis.dependence.partitions import groups_of
from jaxmeta.analysis.inputs.checks import check_rank
from jaxmeta.analysis.specification.base import Places
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.data import Note, Studies, Topic, check_model_size
from jaxmeta.data.messages import counted, listed, option
from jaxmeta.data.names import find_name
from jaxmeta.errors import InputError
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.network.trials import Trial, independent_contrasts


@dataclass(frozen=True, eq=False)
class Contrasted(Independent):
    """A study of m arms has m − 1 rows, which are left out or resampled together."""

    nouns = ("contrast", "contrasts")
    cluster_name = "study"

    clusters: pd.Categorical

    def build(self, y: Any, v: Any, X: Any) -> RandomEffects:
        return RandomEffects(y, v, X, groups_of(self.clusters.codes))

    @property
    def kind(self) -> str:
        return "network"

    def counts(self, k: int) -> str:
        studies = counted(len(self.clusters.categories), "study", "studies")
        return f"{counted(k, 'contrast')} from {studies}"

    @property
    def has_r_squared(self) -> bool:
        return False

    def study_level_columns(self, X: Float[np.ndarray, "K p"]) -> int:
        """So that the degrees of freedom are the contrasts less the coefficients."""
        return X.shape[1] - (len(self.clusters) - len(self.clusters.categories))

    def subset(self, rows: Places) -> Self:
        return replace(self, clusters=self.clusters[rows].remove_unused_categories())


@dataclass(frozen=True, eq=False)
class Layout:
    """Which treatments each study has. The reference is the first."""

    treatments: tuple[str, ...]
    has: Bool[np.ndarray, "studies T"]
    weights: Float[np.ndarray, "K T"]  # of the treatments in each contrast

    def counts(self, studies: Any = slice(None)) -> np.ndarray:
        """How many of these studies have each two treatments."""
        has = self.has[studies].astype(float)
        return (has.T @ has).astype(int)

    def parts(self, studies: Any = slice(None)) -> Places:
        """For each treatment, the first to which a chain of these studies joins it."""
        joined = self.counts(studies) + np.eye(len(self.treatments))
        for _ in range(len(joined).bit_length()):
            joined = np.sign(joined @ joined)
        return joined.argmax(axis=1)

    def differences(self, first: Any, second: Any, p: int) -> Float[np.ndarray, "n p"]:
        """Between the treatments at these places, as weights for p coefficients."""
        count = len(self.treatments)
        effects = np.pad(np.eye(count)[:, 1:], [(0, 0), (0, p - count + 1)])
        return effects[first] - effects[second]


def network_of(
    trials: list[Trial], arms: Studies, reference: Any, at: Mapping[str, Any] | None
) -> tuple[Studies, Contrasted, Layout]:
    """The coefficients are each treatment against the reference, then its slopes."""
    treatments = _ordered(trials, arms, reference)
    check_model_size(len(arms.y), (len(treatments) - 1) * len(arms.terms))
    place = {name: j for j, name in enumerate(treatments)}
    has, blocks, y, v, labels = np.zeros((len(trials), len(place)), bool), [], [], [], []
    for i, trial in enumerate(trials):
        own = np.array([place[name] for name in trial.treatments])
        weights, variances = independent_contrasts(trial, own)
        has[i, own] = True
        blocks.append(weights @ np.eye(len(place))[own])
        y.append(weights @ trial.estimates)
        v.append(variances)
        labels += [trial.name + f" #{j}" * (len(own) > 2) for j in range(1, len(own))]
    layout = Layout(treatments, has, np.concatenate(blocks))
    _check_connected(layout)

    codes = np.repeat(np.arange(len(trials)), has.sum(axis=1) - 1)
    rows = np.array([trial.row for trial in trials])
    Z, notes = _centred(arms, rows, at)
    X = (Z[codes, :, None] * layout.weights[:, None, 1:]).reshape(len(codes), -1)
    others, count = treatments[1:], len(treatments) - 1
    terms = (*others, *(f"{name}:{term}" for term in arms.terms[1:] for name in others))
    if len(arms.terms) > 1:
        _check_slopes(X, terms)
    factors = {
        name: tuple(j * count + t for j in columns for t in range(count))
        for name, columns in {"treatment": (0,), **arms.factors}.items()
    }
    assert arms.table is not None
    studies = Studies(
        *(np.concatenate(y), np.concatenate(v), X, tuple(labels), terms, factors),
        left_out=arms.left_out,
        notes=(*arms.notes, *notes),
        scale=arms.scale,
        table=arms.table.iloc[rows[codes]].reset_index(drop=True),
        unreadable=arms.unreadable,
    )
    clusters = pd.Categorical.from_codes(codes, [trial.name for trial in trials])
    return studies, Contrasted(clusters), layout


def _ordered(trials: list[Trial], arms: Studies, reference: Any) -> tuple[str, ...]:
    """By default the reference is the treatment that most studies have."""
    counts = pd.Series([name for trial in trials for name in trial.treatments]).value_counts()
    (levels,) = arms.groups.values()
    names = [name for name in levels.categories if name in counts]
    first = max(names, key=counts.get) if reference is None else reference
    first = find_name(first, names, "treatment")
    return first, *(name for name in names if name != first)


def _check_connected(layout: Layout) -> None:
    parts = layout.parts()
    if parts.any():
        named = (np.compress(parts == j, layout.treatments) for j in np.unique(parts))
        raise InputError(
            f"The network is in {len(set(parts))} parts that no study joins: "
            f"{listed(named, show=lambda part: f'({listed(part)})')}. Check the spelling of the "
            "treatments, or analyse each part alone."
        )


def _centred(
    arms: Studies, rows: Places, at: Mapping[str, Any] | None
) -> tuple[Float[np.ndarray, "studies q"], list[Note]]:
    """The studies' moderators, measured from the point at which treatments are compared."""
    Z = arms.X[rows]
    if arms.terms[0] != "Intercept":
        raise InputError("A network's moderators need an intercept, for the treatments' effects.")
    if len(arms.terms) == 1:
        if at is not None:
            raise InputError(f"{option('at')} gives values of {option('moderators')}. Name those.")
        return Z, []
    assert arms.encode is not None
    centres = Z.mean(axis=0, keepdims=True) if at is None else arms.encode(at)
    if len(centres) > 1:
        raise InputError(f"{option('at')} takes one value for each moderator.")
    values = listed(
        zip(arms.terms[1:], centres[0, 1:], strict=True), 20, "{0[0]} = {0[1]:g}".format
    )
    text = f"Treatments are compared at {values}{', the mean over the studies' * (at is None)}."
    return np.column_stack([Z[:, 0], (Z - centres)[:, 1:]]), [Note(Topic.INFERENCE, text)]


def _check_slopes(X: Float[np.ndarray, "K p"], terms: tuple[str, ...]) -> None:
    try:
        check_rank(X, terms)
    except InputError as error:
        raise InputError(
            "Each treatment has its own slope, so it needs studies that differ in the moderators. "
            + str(error).partition(". Drop")[0]
            + ". Use fewer moderators, or leave out that treatment."
        ) from None

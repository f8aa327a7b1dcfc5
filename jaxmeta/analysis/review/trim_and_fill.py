"""Duval and Tweedie's trim and fill, with their estimator L₀ of the number of missing studies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmeta.analysis import display
from jaxmeta.analysis.display import Block, Shown
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.layout import estimate_blocks, estimate_rows, funnel_cautions
from jaxmeta.analysis.review.refitting import (
    redesigned,
    refitted,
    require_independent,
    require_mean_only,
)
from jaxmeta.analysis.sensitivity import subset_fits, why_not_fitted
from jaxmeta.data import Note, Studies, Topic
from jaxmeta.data.messages import counted, option
from jaxmeta.errors import InputError

Face = TypeVar("Face")
SIDES = {"left": 1.0, "right": -1.0}  # the sign that turns the studies to be trimmed to the top


@dataclass(frozen=True, repr=False, eq=False)
class TrimAndFill(Shown, Generic[Face]):
    """The fit with mirror images of the studies that have no counterpart in the funnel.

    Attributes:
        added: The number of studies added. If that count goes round in a cycle, it is the largest.
        side: Where they were added, "left" or "right".
        fit: The fit of the observed and the added studies. Its intervals take them all as real.
        studies: The effect and variance of each added study, by the study that it mirrors.
        table: The mean effect, "observed" and "filled".
        notes: How far to trust the result.
    """

    added: int
    side: str
    fit: Face
    studies: pd.DataFrame
    table: pd.DataFrame
    notes: list[str]
    _fit: Analysis
    _level: float

    def _blocks(self) -> list[Block]:
        count = counted(self.added, "study", "studies") if self.added else "no study"
        return [
            f"Trim and fill, with the {display.fit_name(self._fit.estimator)}, adds {count} on "
            f"the {self.side} of the funnel.",
            *estimate_blocks(self._fit, self.table, self._level),
            *self.notes,
        ]


def trim_and_fill(
    fit: Analysis, choices: Choices, side: str | None, face: Callable[[Analysis], Face]
) -> TrimAndFill[Face]:
    """`face` makes the result's `fit` from the record."""
    require_independent(fit, "Trim and fill")
    require_mean_only(fit, "Trim and fill", "use the asymmetry test")
    y, v, labels = fit.studies.y, fit.studies.v, fit.studies.labels
    if len(y) < 3:
        raise InputError(f"Trim and fill needs at least 3 studies, and there are {len(y)}.")
    side = _sparse_side(fit) if side is None else options.choice("side", side, SIDES)
    order = np.argsort(SIDES[side] * y, kind="stable")
    added, centre, settled = _trim(fit, order, SIDES[side])
    mirrored = order[len(y) - added :]
    images = pd.DataFrame(
        {"effect": 2 * centre - y[mirrored], "variance": v[mirrored]},
        pd.Index([labels[i] for i in mirrored], name="mirrors"),
    )
    filled = refitted(fit, _with_images(fit.studies, images)) if added else fit
    table = pd.concat([estimate_rows(each, None, choices) for each in (fit, filled)])
    table = table.set_axis(pd.Index(["observed", "filled"], name="studies"))
    table.insert(0, "k", [len(y), len(y) + added])
    notes = funnel_cautions(fit)
    if added:
        notes.insert(0, "The filled interval takes the added studies as real, so it is too narrow.")
    if not settled:
        notes.insert(0, "The count went round in a cycle; the largest in the cycle was taken.")
    table = fit.credited(table, choices.statistic)
    return TrimAndFill(added, side, face(filled), images, table, notes, fit, choices.level)


def _sparse_side(fit: Analysis) -> str:
    """The side away from which the small studies lean."""
    se = np.sqrt(fit.studies.v)
    if np.ptp(se) <= 1e-9 * se.max():
        raise InputError(
            "Every study has the same variance, so the funnel does not show on which side studies "
            f"are missing. Say left or right with {option('side')}."
        )
    sloped = redesigned(fit, np.column_stack([fit.studies.X, se]), (*fit.terms, "standard error"))
    return "right" if sloped.beta.iloc[-1] < 0 else "left"


def _trim(fit: Analysis, order: Int[np.ndarray, " K"], sign: float) -> tuple[int, float, bool]:
    """How many of the last studies in `order` to trim, the mean of the rest, and if that stood."""
    y, k, places = fit.studies.y[order], len(order), np.argsort(order)

    def mean_of_first(count: int) -> float:
        if count == 1:
            return float(y[0])
        rest = subset_fits(fit, lambda step: places < count + 0 * step, 1)
        if not rest.solution.converged[0]:
            raise InputError(f"The trimmed studies could not be fitted. {why_not_fitted(rest, 0)}")
        return float(rest.solution.beta[0, 0])

    centres: dict[int, float] = {}
    trimmed = 0
    while trimmed not in centres:
        centres[trimmed] = mean_of_first(k - trimmed)
        deviations = sign * (y - centres[trimmed])
        ranks = np.argsort(np.argsort(np.abs(deviations), kind="stable")) + 1
        estimate = (4 * int(ranks[deviations > 0].sum()) - k * (k + 1)) / (2 * k - 1)
        trimmed = min(max(0, round(estimate)), k - 1)
    cycle = list(centres)[list(centres).index(trimmed) :]
    return max(cycle), centres[max(cycle)], len(cycle) == 1


def _with_images(studies: Studies, images: pd.DataFrame) -> Studies:
    note = f"Of these studies, trim and fill imputed {len(images):,}; the others were observed."
    return Studies(
        np.append(studies.y, images.effect),
        np.append(studies.v, images.variance),
        np.ones((len(studies.y) + len(images), 1)),
        (*studies.labels, *(f"Mirror of {label}" for label in images.index)),
        studies.terms,
        left_out=studies.left_out,
        notes=(*studies.notes, Note(Topic.ROWS, note)),
        scale=studies.scale,
    )

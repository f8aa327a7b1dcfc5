"""Small-study effects: Egger's regression test, and the estimates at zero standard error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis import display, testing
from jaxmeta.analysis.display import Block, Shown, number
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.review.layout import estimate_blocks, estimate_rows, funnel_cautions
from jaxmeta.analysis.review.refitting import redesigned
from jaxmeta.analysis.summary import robust_cautions
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError

Sizes = bool | str | ArrayLike | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Asymmetry(Shown, TestResult):
    """The test that effects do not change with their standard error, or with 1/√n.

    It also has the attributes of a `TestResult`.

    Attributes:
        slope: That moderator's coefficient.
        table: The other coefficients, which hold for an infinitely large study, by model and term.
            PET has that moderator, and PEESE its square.
        notes: How far to trust the result.
    """

    slope: float
    table: pd.DataFrame
    notes: list[str]
    _fit: Analysis
    _level: float
    _uses_sizes: bool

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    def _blocks(self) -> list[Block]:
        rows = [m if self._fit.is_mean_only else f"{m}: {term}" for m, term in self.table.index]
        limit = "an infinite sample size" if self._uses_sizes else "a standard error of zero"
        return [
            f"Regression test of funnel asymmetry: the slope on {self._predictor} is "
            f"{number(self.slope)}.\nTest of no slope "
            f"{display.test_clause(self, self._fit.estimator)}.",
            f"Estimates at {limit}, from that model (PET) and from one with the square (PEESE):",
            *estimate_blocks(self._fit, self.table, self._level, rows),
            *self.notes,
        ]

    @property
    def _predictor(self) -> str:
        return "1/√n" if self._uses_sizes else "the standard error"


def asymmetry(fit: Analysis, choices: Choices, sizes: Sizes = None) -> Asymmetry:
    studies, (k, p) = fit.studies, fit.studies.X.shape
    uses_sizes = sizes is not None and sizes is not False
    squares = 1 / _sample_sizes(fit, sizes) if uses_sizes else studies.v
    names = ("1/√n", "1/n") if uses_sizes else ("standard error", "variance")
    if k < p + 2:
        raise InputError(f"The asymmetry test needs at least {p + 2} studies, and there are {k}.")
    if np.ptp(squares) <= 1e-9 * squares.max():
        raise InputError(
            f"Every study has the same {'size' if uses_sizes else 'variance'}, so there are no "
            "small studies to compare with large ones."
        )
    pet, peese = (
        redesigned(fit, np.column_stack([studies.X, column]), (*fit.terms, name))
        for column, name in zip((np.sqrt(squares), squares), names, strict=True)
    )
    test = testing.test(pet, p, 0.0, choices._replace(alternative="two-sided"))
    rows = [estimate_rows(model, list(range(p)), choices) for model in (pet, peese)]
    return Asymmetry(
        **vars(test),
        slope=float(pet.basis_of(test.name).beta.iloc[p]),
        table=fit.credited(pd.concat(rows, keys=["PET", "PEESE"], names=["model"]), test.name),
        notes=robust_cautions(test, "the slope") + funnel_cautions(fit, uses_sizes),
        _fit=fit,
        _level=choices.level,
        _uses_sizes=uses_sizes,
    )


def _sample_sizes(fit: Analysis, sizes: Sizes) -> Float[np.ndarray, " K"]:
    studies = fit.studies
    if sizes is True:
        if studies.sizes is None:
            raise InputError(
                "The sample sizes are not known for every study. Name their column with "
                f"{option('sizes')}."
            )
        return studies.sizes
    values = as_numbers("sizes", studies.column(sizes) if isinstance(sizes, str) else sizes)
    if values.shape != studies.y.shape:
        raise InputError(
            f"sizes must be True, a column's name, or a value for each of the {len(studies.y)} "
            f"fitted studies, not of shape {values.shape}."
        )
    if (wrong := ~((values > 0) & np.isfinite(values))).any():
        named = [f"study {studies.labels[i]} has {values[i]:g}" for i in np.flatnonzero(wrong)]
        raise InputError(f"Each sample size must be a positive number, but {some(named)}.")
    return values.astype(float)

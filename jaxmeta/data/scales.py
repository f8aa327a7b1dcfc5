"""The scales on which effects are analysed, and the way back to those that readers know."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Scale:
    """What effects measure.

    Attributes:
        back: takes values of `name` to values of `natural_name`; None if they are one.
        has_null: 0 means no effect, as it does not for a proportion or a single mean.
        variance_depends_on_effect: a study's variance is computed from its effect, so that a
            funnel plot is lopsided even without bias.
        caution: what a reader should know about the way back.
    """

    name: str = "effect"
    natural_name: str = "effect"
    back: Callable[[Any], Any] | None = field(default=None, compare=False)
    has_null: bool = True
    variance_depends_on_effect: bool = False
    caution: str = ""

    def for_studies(self, variances: np.ndarray) -> Scale:
        """Only the double arcsine's way back depends on the studies: on their harmonic mean n."""
        if not isinstance(self.back, FromDoubleArcsine):
            return self
        sizes = FromDoubleArcsine.of_each(variances).n
        return replace(self, back=FromDoubleArcsine(1 / np.mean(1 / sizes)))


def expit(logit: ArrayLike) -> Any:
    """1 / (1 + exp(−logit)), without overflow and without the time it takes to import SciPy."""
    return np.exp(-np.logaddexp(0.0, np.negative(logit)))


def squared_sine(angle: ArrayLike) -> Any:
    """The proportion for arcsin √p. A limit past 0 or π/2 gives 0 or 1, rather than turn back."""
    return np.sin(np.minimum(np.maximum(angle, 0.0), np.pi / 2)) ** 2


def capped_exp(log: ArrayLike) -> Any:
    """The proportion for log p. A limit past 0 gives 1."""
    return np.exp(np.minimum(log, 0.0))


def double_arcsine(events: Any, n: Any) -> Any:
    """Freeman and Tukey's transform, halved so that it tends to arcsin √p."""
    return (np.arcsin(np.sqrt(events / (n + 1))) + np.arcsin(np.sqrt((events + 1) / (n + 1)))) / 2


@dataclass(frozen=True)
class FromDoubleArcsine:
    """The proportion that has a given double arcsine in a sample of size n."""

    n: Any = np.nan  # until `Scale.for_studies` sets it

    @classmethod
    def of_each(cls, variances: Any) -> FromDoubleArcsine:
        """With each study's own size, which its variance 1 / (4n + 2) gives."""
        return cls((1 / variances - 2) / 4)

    def __call__(self, angle: ArrayLike) -> Any:
        doubled = 2 * np.minimum(np.maximum(angle, self.forward(0)), self.forward(1))
        sine = np.sin(doubled)
        twice_sd = sine + (sine - 1 / sine) / self.n  # 2 √(p (1 − p))
        return (1 - np.sign(np.cos(doubled)) * np.sqrt(1 - twice_sd**2)) / 2

    def forward(self, proportion: Any) -> Any:
        return double_arcsine(proportion * self.n, self.n)


LOG_RATIO = Scale("log ratio", "ratio", np.exp, variance_depends_on_effect=True)
DOUBLE_ARCSINE = Scale(
    "double arcsine proportion",
    "proportion",
    FromDoubleArcsine(),
    has_null=False,
    caution="Pooled double arcsines were transformed back with the harmonic mean of the sample "
    "sizes, which can mislead if those differ widely.",
)

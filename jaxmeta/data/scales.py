"""The scales on which effects are analysed, and the way back to those that readers know."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Scale:
    """`back` takes values of `name` to values of `natural_name`; it is None if they are one."""

    name: str = "effect"
    natural_name: str = "effect"
    back: Callable[[Any], Any] | None = None


def expit(logit: ArrayLike) -> Any:
    """1 / (1 + exp(−logit)), without overflow and without the time it takes to import SciPy."""
    return np.exp(-np.logaddexp(0.0, np.negative(logit)))


LOG_RATIO = Scale("log ratio", "ratio", np.exp)

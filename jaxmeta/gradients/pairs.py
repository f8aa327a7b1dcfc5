"""A quantity from autodiff, beside the same from elsewhere."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmeta.gradients.result import Comparison

Theta = Float[np.ndarray, " p+d"]


class Pair(NamedTuple):
    """At one point. A vector is for the last entries of θ."""

    quantity: str
    against: str
    autodiff: Any
    other: Any
    scale: Any


def worst(
    pairs: tuple[Pair, ...], names: list[str], tolerance: float, only: int | None = None
) -> Comparison:
    """The largest error over the points, in any component or in `only` one."""
    autodiff, other, scale = (np.array(part) for part in list(zip(*pairs, strict=True))[2:])
    with np.errstate(invalid="ignore"):
        errors = np.abs(other - autodiff) / (scale + np.abs(autodiff))
    errors[np.isnan(errors)] = np.inf
    at = np.unravel_index(errors.argmax(), errors.shape)
    if only is not None:
        at = (errors[:, only].argmax(), np.intp(only))
    component = ", ".join(names[index - autodiff.shape[-1]] for index in at[1:])
    values = float(autodiff[at]), float(other[at]), float(errors[at])
    return Comparison(pairs[0].quantity, pairs[0].against, component, *values, tolerance)

"""A user's hand-derived adjusted score, compared with autodiff component by component."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmeta.errors import InputError
from jaxmeta.gradients.pairs import Pair, Theta, worst
from jaxmeta.gradients.result import Comparison


def _hand_derived(
    adjusted_score: Callable[..., Any], theta: Theta, data: list[np.ndarray]
) -> np.ndarray:
    try:
        # Copies, in case the function writes to its arguments.
        result = adjusted_score(*map(np.array, (theta, *data)))
    except AttributeError:
        # Code written for JAX may use `.at`, which NumPy arrays lack.
        result = adjusted_score(*map(jnp.asarray, (theta, *data)))
    cure = f"adjusted_score must return {len(theta)} numbers, one for each entry of theta"
    try:
        vector = np.asarray(result, float)
    except (TypeError, ValueError):
        raise InputError(f"{cure}. Join the parts with np.append.") from None
    if vector.shape != theta.shape:
        raise InputError(f"{cure}, but it returned shape {vector.shape}.")
    return vector


def _constant_factor(pairs: tuple[Pair, ...], scores: np.ndarray, column: int) -> float | None:
    """The factor by which the user's adjustment to the score is wrong, if it is always the same."""
    right, theirs = np.array([[pair.autodiff, pair.other] for pair in pairs])[..., column].T
    with np.errstate(all="ignore"):
        factors = (theirs - scores[:, column]) / (right - scores[:, column])
        constant = len(factors) > 1 and np.ptp(factors) < 1e-4
    return round(float(factors.mean()), 4) + 0.0 if constant else None


def compare_derivation(
    adjusted_score: Callable[..., Any],
    references: tuple[Pair, ...],
    points: list[Theta],
    scores: np.ndarray,
    data: list[np.ndarray],
    names: list[str],
    tolerance: float,
) -> tuple[list[Comparison], list[str]]:
    """A row for each component of the user's adjusted score, and hints about the wrong ones."""
    pairs = tuple(
        pair._replace(against="hand-derived", other=_hand_derived(adjusted_score, theta, data))
        for pair, theta in zip(references, points, strict=True)
    )
    rows = [worst(pairs, names, tolerance, column) for column in range(len(names))]
    hints = [
        f"For {row.component}, what you add to the score is {factor:g} times what it should be."
        for column, row in enumerate(rows)
        if not row.ok and (factor := _constant_factor(pairs, scores, column)) is not None
    ]
    return rows, hints

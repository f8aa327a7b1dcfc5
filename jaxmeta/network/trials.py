"""Each study's arms, checked, with the sampling variance of the difference between each two."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.errors import InputError

# Rounding may leave a study's contrasts this many standard errors from adding up.
ROUNDING = 0.1


class Trial(NamedTuple):
    name: str
    row: int  # one of its rows, which has its moderators
    treatments: list[str]
    estimates: Float[np.ndarray, " m"]  # up to a constant
    variances: Float[np.ndarray, "m m"]  # of the differences


def check_arms(name: str, treatments: list[str], lines: Int[np.ndarray, " n"] | None) -> None:
    """`lines` tells which arms stood side by side, if any did."""
    if len(treatments) == 1:
        raise InputError(
            f"Study {quoted(name)} has only one arm, {quoted(treatments[0])}, so it compares "
            f"nothing. Remove it, or name the column of studies with {option('study')}."
        )
    places = [0] * len(treatments) if lines is None else lines.tolist()
    for (_, treatment), count in Counter(zip(places, treatments, strict=True)).items():
        if count > 1:
            raise InputError(
                f"Study {quoted(name)} has the treatment {quoted(treatment)} twice. Combine those "
                f"arms, name them apart, or choose rows with {option('where')}."
            )


def check_pairs(name: str, treatments: list[str], lines: Int[np.ndarray, " n"]) -> None:
    """A study that takes several rows must have each pair of its treatments once."""
    rows = (sorted(np.compress(lines == line, treatments).tolist()) for line in set(lines))
    given = Counter(pair for row in rows for pair in combinations(row, 2))
    for pair in combinations(sorted(set(treatments)), 2):
        if given[pair] != 1:
            fault = "several contrasts" if given[pair] else "no complete contrast"
            raise InputError(
                f"Study {quoted(name)} has {fault} of {listed(pair)}. A study needs one for each "
                "pair of its treatments. If these rows are different studies, name them apart."
            )


def from_arms(
    name: str, row: int, treatments: list[str], y: Float[np.ndarray, " n"], v: np.ndarray
) -> Trial:
    """An arm may come again in the row of each of its contrasts."""
    names, first, places = np.unique(treatments, return_index=True, return_inverse=True)
    is_alike = np.isclose([y, v], [y[first][places], v[first][places]], atol=0).all(axis=0)
    if not is_alike.all():
        raise InputError(
            f"Study {quoted(name)} has the treatment {quoted(treatments[is_alike.argmin()])} "
            "twice, with different data. Correct them, or name the arms apart."
        )
    variances = (v[first] + v[first, None]) * (1 - np.eye(len(names)))
    return Trial(name, row, names.tolist(), y[first], variances)


def from_contrasts(
    name: str, row: int, treatments: list[str], y: Float[np.ndarray, " n"], v: np.ndarray
) -> Trial:
    """Each contrast comes twice in a row: with its first treatment, and with its second."""
    names, places = np.unique(treatments, return_inverse=True)
    first, second, y, v = places[::2], places[1::2], y[::2], v[::2]
    differences, variances = np.zeros((2, len(names), len(names)))
    differences[first, second], variances[first, second] = y, v
    estimates = (differences - differences.T).mean(axis=1)
    if (np.abs(y - estimates[first] + estimates[second]) > ROUNDING * np.sqrt(v)).any():
        raise InputError(
            f"The contrasts of study {quoted(name)} do not add up: A − B and B − C must sum to "
            "A − C. Check their signs and order, or give each arm's summaries."
        )
    return Trial(name, row, names.tolist(), estimates, variances + variances.T)


def standardized(trial: Trial, size: float) -> Trial:
    """With the error of the pooled SD, which all the differences share."""
    differences = trial.estimates - trial.estimates[:, None]
    return trial._replace(variances=trial.variances + differences**2 / (2 * size))


def independent_contrasts(
    trial: Trial, order: Int[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "m-1 m"], Float[np.ndarray, " m-1"]]:
    """Weights for the arms, and the sampling variances of the contrasts that they make.

    True differences have variance τ² and correlation ½, as if each arm varied alone by τ²/2. So
    orthogonal contrasts of squared length 2 have independent true values with variance τ². Those
    along the eigenvectors of their sampling covariance have independent errors too. For two arms
    this is the later in `order` less the earlier.
    """
    m = len(order)
    j = np.arange(1, m)[:, None]
    helmert = (j * np.eye(m)[1:] - np.tri(m - 1, m)) * np.sqrt(2 / (j * (j + 1)))
    weights = helmert[:, np.argsort(np.argsort(order))]
    variances, axes = np.linalg.eigh(-weights @ trial.variances @ weights.T / 2)
    if not variances[0] > 1e-12 * variances[-1]:
        raise InputError(
            f"The variances of study {quoted(trial.name)} contradict each other: no arms could "
            "give contrasts with these standard errors. Check them."
        )
    return axes.T @ weights, variances

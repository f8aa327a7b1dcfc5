"""Refuse studies that cannot be fitted, naming the study or the columns at fault."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.analysis.messages import some, warn
from jaxmeta.data import Studies
from jaxmeta.errors import InputError

# A column is collinear if less than this share of its length is left once the earlier ones are
# regressed out. That is a little stricter than the solver, so that the error comes from here.
COLLINEARITY = 1e-10


def checked(studies: Studies, positions: np.ndarray | None = None) -> Studies:
    """`studies`, if they can be fitted. `positions` are their indices in the user's arrays."""
    if studies.left_out:
        reasons = [f"study {label} ({reason})" for label, reason in studies.left_out]
        warn(f"Left out for a missing value: {some(reasons)}.")
    check_fittable(studies, positions)
    return studies


def check_fittable(
    studies: Studies, positions: np.ndarray | None = None, least_df: int = 1
) -> None:
    def refuse(
        name: str, noun: str, values: np.ndarray, bad: Bool[np.ndarray, " K"], cure: str
    ) -> None:
        if bad.any():
            places = [
                f"study {studies.labels[i]} has "
                + (f"{noun} " if positions is None else f"{name}[{positions[i]}] = ")
                + f"{values[i]:g}"
                for i in np.flatnonzero(bad)
            ]
            raise InputError(f"{cure}, but {some(places)}. Correct it, or leave the study out.")

    y, v, X = studies.y, studies.v, studies.X
    refuse("v", "variance", v, ~(v > 0) | np.isinf(v), "Each variance must be positive and finite")
    refuse("y", "effect", y, np.isinf(y), "Each effect must be finite")
    for term, column in zip(studies.terms, X.T, strict=True):
        refuse("X", term, column, np.isinf(column), f"Each value of {term} must be finite")
    k, p = X.shape
    if k < p + least_df:
        dropped = f" ({len(studies.left_out)} left out as incomplete)" if studies.left_out else ""
        cure = "Add studies or drop moderators." if p > 1 else "Add studies."
        need = f"estimating tau2 takes at least {p + 1} studies"
        raise InputError(
            f"Too few studies: K = {k}{dropped} for p = {p} coefficient{'s' * (p > 1)}, and "
            f"{need if least_df else 'each takes a study'}. {cure}"
        )
    check_rank(X, studies.terms)


def check_rank(X: Float[np.ndarray, "K p"], terms: Sequence[str], name: str = "X") -> None:
    """Name the first column that the earlier ones determine, and those that do."""
    largest = np.abs(X).max(axis=0, initial=0)
    if not largest.all():
        raise InputError(
            f"The column {terms[int(largest.argmin())]} of {name} is zero for every study, so the "
            "columns are collinear. Drop it."
        )
    scaled = np.pad(X / largest, [(0, max(X.shape[1] - len(X), 0)), (0, 0)])
    triangle = np.asarray(np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r"))
    for column in np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEARITY)[:1].tolist():
        shares = np.abs(np.linalg.solve(triangle[:column, :column], triangle[:column, column]))
        partners = [terms[j] for j in np.flatnonzero(shares > 1e-7 * shares.max()).tolist()]
        raise InputError(
            f"The columns of {name} are collinear: {terms[column]} is a linear combination of "
            f"{', '.join(partners)}. Drop one of them."
        )

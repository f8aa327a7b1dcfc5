"""Permutation tests (Follmann and Proschan 1999; Higgins and Thompson 2004)."""

from collections.abc import Sequence
from itertools import permutations, product
from math import factorial

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.analysis.applicable import require
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.moderators import slopes_of
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError
from jaxmeta.models.normal import Normal
from jaxmeta.runtime.many import Many
from jaxmeta.runtime.rows import Rows
from jaxmeta.solvers.solution import Solution

# The entries of the designs that are held at once.
MAX_ENTRIES = 2**24
# A statistic this close to the observed one is a tie.
TIE = 1e-7


def permutation_test(fit: Analysis, choices: Choices) -> pd.DataFrame:
    """Wald's statistic among those of refits with the signs flipped, or the moderators shuffled."""
    _check(fit)
    y, X, k, flips = fit.studies.y, fit.studies.X, len(fit.labels), fit.is_mean_only
    draws, random = (
        options.check_draws(choices.draws),
        np.random.default_rng(options.check_seed(choices.seed)),
    )
    slopes = slopes_of(fit) or [0]
    tested = {fit.terms[j]: [j] for j in slopes}
    tested |= {name: list(columns) for name, columns in fit.factors.items() if len(columns) > 1}
    if slopes not in tested.values():
        tested["all moderators"] = slopes
    observed = _wald(fit.solution, list(tested.values()))

    def exceeding(arrangements: np.ndarray) -> Float[np.ndarray, " tests"]:
        varying = {"y": y * arrangements} if flips else {"X": X[arrangements]}
        varying = {"y": np.broadcast_to(y, arrangements.shape)} | varying
        found = _wald(
            Many(Rows(fit.model, varying), fit.runner.bound).solution, list(tested.values())
        )
        # An arrangement that could not be fitted counts against rejecting.
        return np.sum(~(found < observed * (1 - TIE)), axis=0)

    def drawn(count: int) -> np.ndarray:
        shuffled = random.random((count, k))
        return np.where(shuffled < 0.5, -1, 1) if flips else shuffled.argsort(axis=1)

    if is_exact := (2**k if flips else factorial(k)) <= draws:
        every = np.array(list(product((1, -1), repeat=k) if flips else permutations(range(k))))
        pvalue, draws = exceeding(every) / len(every), len(every)
    else:
        size = max(MAX_ENTRIES // X.size, 1)
        counts = [exceeding(drawn(min(size, draws - done))) for done in range(0, draws, size)]
        pvalue = (1 + np.sum(counts, axis=0)) / (1 + draws)
    error = 0.0 if is_exact else np.sqrt(pvalue * (1 - pvalue) / draws)
    columns = {"statistic": observed, "pvalue": pvalue, "pvalue_error": error}
    table = pd.DataFrame(columns, pd.Index(list(tested), name="term"))
    table.attrs.update(method=fit.estimator.name, exact=is_exact, draws=draws)
    return table


def _wald(solution: Solution, tested: Sequence[list[int]]) -> Float[np.ndarray, "*N tests"]:
    def of(columns: list[int]) -> Float[np.ndarray, "*N"]:
        beta, cov = solution.beta[..., columns], solution.cov[..., columns, :][..., columns]
        return np.sum(beta * np.linalg.solve(cov, beta[..., None])[..., 0], axis=-1)

    return np.stack(list(map(of, tested)), axis=-1)


def _check(fit: Analysis) -> None:
    instead = "The statistic 'calibrated' simulates a null distribution too."
    require(type(fit.model), Normal, "A permutation test", instead)
    if fit.has_clusters:
        raise InputError(
            f"Permuting needs independent effects. Fit with {option('aggregate')}. {instead}"
        )
    if len(slopes_of(fit)) == len(fit.terms):
        raise InputError("Shuffling the moderators tests them only beside an intercept. Add one.")
    if fit.is_mean_only and fit.means_without_null:
        raise InputError(f"A mean {fit.studies.scale.name} of 0 is no null value to test.")

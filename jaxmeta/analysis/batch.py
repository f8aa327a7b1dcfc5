"""Many meta-analyses at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis import prediction, spread
from jaxmeta.analysis.any_fit import ManyFits
from jaxmeta.analysis.applicable import check_estimator
from jaxmeta.analysis.fit import Fit
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import design_rows
from jaxmeta.analysis.inputs.counts import Counts
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices
from jaxmeta.analysis.inputs.rows import rows_of
from jaxmeta.analysis.record import Analysis, Fitted, fault_in
from jaxmeta.analysis.results import Heterogeneity
from jaxmeta.analysis.specification.keywords import Keywords, from_batch
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Moments
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.runtime.binding import Bound
from jaxmeta.runtime.many import Many
from jaxmeta.runtime.policy import MAX_CHUNK

# If no row converged, this many are searched for sound data on which to examine the penalty.
MAX_ROWS_EXAMINED = 100


class BatchFit(ManyFits):
    """The result of `fit_batch`: NumPy arrays with the data sets first.

    `batch[i]` is the `Fit` of one row, by position or by the label that it had in a DataFrame. A
    slice, a mask or a list gives a `BatchFit` of those rows. `tau2`, `beta`, `cov` and `converged`
    are read-only.

    Attributes:
        tau2: The variance of a true effect, of shape (N,).
        beta: The coefficients, (N, p).
        se: Their standard errors, (N, p).
        cov: Their covariance, (N, p, p).
        converged: Whether each row was fitted, (N,).
        components: The variances and correlations, (N, components).
        component_names: The names of those columns.
        method: The estimator's name.
        terms: The coefficients' names.
    """

    def __init__(
        self, record: Fitted[Many], index: pd.Index | None = None, studies: pd.Index | None = None
    ) -> None:
        super().__init__(record, index, studies)
        self.tau2: Float[np.ndarray, " N"] = np.asarray(record.solution.tau2)
        self.beta: Float[np.ndarray, "N p"] = np.asarray(record.solution.beta)
        self.components: Float[np.ndarray, "N d"] = record.component_values
        self.component_names = tuple(record.spec.names)

    def heterogeneity(self, level: float = 0.95, interval: str = "q-profile") -> Heterogeneity:
        """The heterogeneity of each data set.

        The arguments are as for `Fit.heterogeneity`.

        Returns:
            An array for each figure, and no R².

        Examples:
            >>> batch.heterogeneity().q.round(4).tolist()
            [8.0, 2.0]
        """
        return spread.heterogeneity(self._record, level, interval)

    def predict(
        self,
        new: pd.DataFrame | Mapping[str, Any] | ArrayLike | None = None,
        level: float = 0.95,
        statistic: str | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> prediction.Predictions:
        """The mean effect and a new study's range, at the same points for each data set.

        The arguments are as for `Fit.predict`.

        Returns:
            The columns of `Fit.predict` as arrays of shape (N, points).

        Examples:
            >>> batch.predict(statistic="wald").prediction_upper.round(3).tolist()
            [[4.08], [3.132]]
        """
        X = self._record.runner.rows.column("X")
        first = X if X.ndim == 2 else X[self.converged.argmax()]
        intercepts = ((first == 1) | np.isnan(first)).all(axis=0)
        labels = new
        if new is None:
            if not intercepts.all() and (X.ndim == 3 or np.isnan(X).any()):
                raise InputError(
                    "The rows do not share one complete X, so give the moderators' values as new."
                )
            labels = self._record.spec.variance_moderators
            new = np.ones((1, 1)) if intercepts.all() and not labels else X
        points, _ = design_rows(new, self.terms, intercepts)
        choices = Choices(level, statistic, draws=draws, seed=seed)
        return prediction.predictions(self._record, points, choices, labels)

    def _alone(self, row: int, labels: tuple[str, ...]) -> Fit:
        record = self._record
        studies, positions = record.spec.studies_of(record.runner.rows.row(row), self.terms)
        studies = record.spec.with_notes(
            replace(studies, labels=tuple(labels[i] for i in positions))
        )
        return Fit(Analysis.of(studies, record.estimator, record.spec.subset(positions)))


def fit_batch(
    y: ArrayLike | Counts,
    v: ArrayLike | None = None,
    X: ArrayLike | None = None,
    method: str = "mpl",
    *,
    penalty: PenaltyFunction | None = None,
    solver: str | None = None,
    cluster: ArrayLike | None = None,
    rho: float | None = None,
    random: str | Sequence[str] | None = None,
    structure: str | Sequence[str] | None = None,
    covariance: Any = None,
    correlation: Mapping[str, pd.DataFrame] | None = None,
    groups: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
    scale: ArrayLike | None = None,
    chunk_size: int | None = None,
) -> BatchFit:
    """Fit each row of y as its own meta-analysis.

    NaN in y, v or X marks a missing study. The arrays are read a chunk at a time and not copied, so
    they may be memory-mapped; if they change, later tests are refused. With method="fe" a row needs
    only p studies.

    The other arguments are as for `fit`. A model of dependence, such as `cluster` with its K
    labels, holds for every row, as does `scale`.

    Args:
        y: The effects, (N, K), or `Counts` of that shape in the place of y and v. A DataFrame's
            labels name the rows and the studies. v and X are matched to it by position, and the
            same labels in another order are an error.
        v: Their variances, (N, K) or (K,).
        X: The whole design matrix, (K, p) or (N, K, p). None is an intercept alone.
        chunk_size: The number of rows that a device takes at a time. It changes no result.

    Returns:
        The fits. A row that cannot be fitted gets NaN and `converged=False`, with a warning. A
            fault in a shared v or X is an error.

    Examples:
        >>> jm.fit_batch([[-2, 0, 2], [1, 1, np.nan]], [1, 1, 1]).tau2.round(6).tolist()
        [3.0, 0.0]
    """
    estimator = options.estimator_for(method, penalty, solver)
    if isinstance(estimator, Moments) and not estimator.estimates_tau2:
        estimator = replace(estimator, least_df=0)
    model = Keywords(cluster, rho, random, structure, covariance, correlation, groups, scale)
    arrays, terms, spec = from_batch(y, v, X, model, estimator.least_df)
    check_estimator(estimator, spec)
    rows, design = rows_of(spec, arrays), arrays["X"]
    is_shared = design.ndim == 2 and not np.isnan(design).any()
    spec.check_identified(design.astype(float) if is_shared else np.ones((rows.k, 1)))
    if chunk_size is not None:
        chunk_size = options.whole_number("chunk_size", chunk_size, 1, MAX_CHUNK)
    bound = Bound(estimator, rows.model.signature(), rows.k)
    record = Fitted(Many(rows, bound, None, chunk_size), spec, terms, {})
    labelled = y._labelled if isinstance(y, Counts) else y
    batch = BatchFit(record, *(labelled.axes if isinstance(labelled, pd.DataFrame) else ()))
    if estimator.own:
        _check_penalty_on_one_row(record)
    batch._report_failures()
    return batch


def _check_penalty_on_one_row(fit: Fitted[Many]) -> None:
    converged = np.asarray(fit.solution.converged)
    failed = not converged.any()
    candidates = range(len(converged))[:MAX_ROWS_EXAMINED] if failed else [int(converged.argmax())]
    if (row := next((row for row in candidates if not fault_in(fit, row)), None)) is not None:
        fit.spec.check_penalty(*fit.runner.alone(row), failed)

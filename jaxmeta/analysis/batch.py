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
from jaxmeta.analysis.dependence.asking import Asked
from jaxmeta.analysis.fit import Fit
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import design_rows
from jaxmeta.analysis.inputs.counts import Counts, counts_among
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices
from jaxmeta.analysis.inputs.rows import batch_arrays, check_batch_alignment, rows_of
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Analysis, Fitted, fault_in
from jaxmeta.analysis.results import Heterogeneity
from jaxmeta.analysis.specification import keywords
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.counts import CountLikelihood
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
    slice, a mask or a list gives a `BatchFit` of those rows.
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
        """As for `Fit`, with an array for each number, and without R²."""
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
        """The columns of `Fit.predict` as arrays of shape (N, points), at the same points for all.

        Without `new`: the mean effect if there are no moderators, and otherwise each study's.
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
    """Fit each row of y as its own meta-analysis; the options are those of `fit`.

    y is (N, K), v is (N, K) or (K,), and X is (K, p) or (N, K, p). NaN in any of them marks a
    missing study. A row that cannot be fitted gets NaN and `converged=False`, with a warning. The
    arrays are read a chunk at a time and not copied, so they may be memory-mapped. A DataFrame's
    labels name the rows and the studies. With method="fe" a row needs only p studies. A model
    of dependence, such as `cluster` with its K labels, holds for every row, as does `scale`.
    `chunk_size` is the number of rows that a device takes at a time; it changes no result.
    `Counts` of shape (N, K) can take the place of y and v.

    >>> fit_batch([[-2, 0, 2], [1, 1, float("nan")]], [1, 1, 1]).tau2.round(6)
    array([3., 0.])
    """
    estimator = options.estimator_for(method, penalty, solver)
    if isinstance(estimator, Moments) and not estimator.estimates_tau2:
        estimator = replace(estimator, least_df=0)
    asked = Asked(cluster, rho, random, structure, covariance, correlation)  # type: ignore[arg-type]
    spec: Specification
    if counts := counts_among(y, v, 2, *asked, groups, scale):
        (events, sizes), y = counts._columns(), counts._labelled
        arrays, terms = batch_arrays(events, np.ones(events.shape[1]), X, estimator.least_df)
        arrays = {"y": events, "sizes": sizes, "X": arrays["X"]}
        columns, spec = (
            keywords.columns_as_studies(events.shape[1]),
            CountLikelihood(counts.measure),
        )
    else:
        arrays, terms = batch_arrays(y, v, X, estimator.least_df)  # type: ignore[arg-type]
        columns, spec = keywords.for_batch(arrays["v"], arrays["y"].shape[1], asked, groups, scale)
    check_batch_alignment(y, v, X, cluster=cluster, groups=groups, scale=scale)
    check_estimator(estimator, spec)
    is_shared = arrays["X"].ndim == 2 and not np.isnan(arrays["X"]).any()
    spec.check_identified(arrays["X"].astype(float) if is_shared else columns.X)
    for note in columns.notes:
        warn(note.text)
    rows = rows_of(
        spec, arrays if covariance is None or asked.errors else arrays | {"v": columns.v}
    )
    if chunk_size is not None:
        chunk_size = options.whole_number("chunk_size", chunk_size, 1, MAX_CHUNK)
    bound = Bound(estimator, rows.model.signature(), rows.k)
    record = Fitted(Many(rows, bound, None, chunk_size), spec, terms, {})
    batch = BatchFit(record, *(y.axes if isinstance(y, pd.DataFrame) else ()))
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

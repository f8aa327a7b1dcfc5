"""`fit_model` and `fit_model_batch`: estimates, tests and intervals for a model of your own."""

from collections import Counter
from collections.abc import Mapping
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmeta import core
from jaxmeta.analysis import bias_reduction
from jaxmeta.analysis.any_fit import ManyFits, SingleFit
from jaxmeta.analysis.inputs import own_model
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices
from jaxmeta.analysis.inputs.own_model import Bounds
from jaxmeta.analysis.messages import some, warn
from jaxmeta.analysis.model_summary import ModelSummary, summarise_model
from jaxmeta.analysis.record import Fitted, OneFit
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.keywords import numbered
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Estimator
from jaxmeta.models.own import OwnModel
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.runtime.binding import Bound
from jaxmeta.runtime.host import padded
from jaxmeta.runtime.many import Many
from jaxmeta.runtime.rows import Rows
from jaxmeta.runtime.single import Single


class ModelFit(SingleFit[OneFit]):
    """The result of `fit_model`.

    Attributes:
        parameters: The estimates, in the order of `start`.
        se: Their standard errors, from the objective's observed information. A parameter at a bound
            has none, and the others take it as known.
        cov: Their covariance, from the same.
        objective: The maximum of the log-likelihood plus the penalty.
        method: The estimator's name.
        terms: The parameters' names.
    """

    def __init__(self, record: OneFit) -> None:
        super().__init__(record)
        self.parameters = record.beta.copy()

    def summary(
        self,
        level: float = 0.95,
        statistic: str | None = None,
        alternative: str = "two-sided",
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> ModelSummary:
        """Estimates, intervals and tests against 0, to print or to export.

        The arguments are as for `test` and `confint`.

        Returns:
            A result that prints as text, and shows as HTML in a notebook.

        Examples:
            >>> round(own.summary().objective, 4)
            -2.2493
        """
        return summarise_model(self._record, Choices(level, statistic, alternative, draws, seed))

    def first_order_bias(self) -> pd.Series:
        """The bias of order 1/K that this fit's penalty leaves. It needs the model's rule.

        Returns:
            The bias of each parameter.

        Examples:
            >>> own.first_order_bias().round(4).to_dict()
            {'log_odds': 0.3333}
        """
        bias_reduction.check_rule(self._record)
        return super().first_order_bias()

    def bias_reduced(self) -> pd.DataFrame:
        """The root of Firth's adjusted score within the bounds.

        It needs the model's rule for expectations, and takes the place of any penalty.

        Returns:
            `estimate` and `se` by parameter.

        Examples:
            >>> own.bias_reduced().estimate.round(4).to_dict()  # log(3.5 / 1.5)
            {'log_odds': 0.8473}
        """
        found = bias_reduction.bias_reduced(self._record)
        return pd.DataFrame({"estimate": found.estimate, "se": found.se}, self.parameters.index)

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        return f"<ModelFit: {self.method}, K = {len(self._record.labels)}; {estimates}>"


class ModelBatchFit(ManyFits):
    """The result of `fit_model_batch`. Its rows are chosen like those of a `BatchFit`.

    Attributes:
        parameters: The estimates, of shape (N, p).
        se: Their standard errors, (N, p).
        cov: Their covariance, (N, p, p).
        converged: Whether each row was fitted, (N,).
        method: The estimator's name.
        terms: The parameters' names.
    """

    def __init__(
        self, record: Fitted[Many], index: pd.Index | None = None, studies: pd.Index | None = None
    ) -> None:
        super().__init__(record, index, studies)
        self.parameters = np.asarray(record.solution.beta)

    def bias_reduced(self) -> bias_reduction.BiasReduced:
        """`ModelFit.bias_reduced` for each data set.

        Returns:
            `.estimate` and `.se`, of shape (N, p), with NaN where it fails.

        Examples:
            >>> fits = jm.fit_model_batch(model, [successes], ones, start={"log_odds": 0})
            >>> fits.bias_reduced().estimate.round(4).tolist()
            [[0.8473]]
        """
        return bias_reduction.bias_reduced(self._record)

    def _alone(self, row: int, labels: tuple[str, ...]) -> ModelFit:
        record = self._record
        model = record.runner.rows.row(row)
        return _fitted(model, record.spec, record.terms, record.estimator, labels)


def fit_model(
    model: core.Model,
    y: ArrayLike,
    *covariates: ArrayLike,
    start: Mapping[str, float],
    bounds: Bounds = None,
    penalty: PenaltyFunction | None = None,
) -> ModelFit:
    """Maximise a log-likelihood of your own, plus any penalty, with derivatives by autodiff.

    Args:
        model: A `core.Model`, from one study's `log_density(theta, y, *covariates)`.
        y: A number or a vector for each study; a pandas index labels them. A study with a NaN is
            left out, with a warning. y reaches the log-density as floats, unless it is given as
            integers and the function needs those; with NaN, use `y.astype(int)` there.
        *covariates: Further arrays with a row for each study.
        start: Each parameter's name and first value, in the order of theta.
        bounds: For some of the names, (lower, upper); None is no bound.
        penalty: A JAX function `f(theta, *covariates)` of all the studies.

    Returns:
        The estimates, with methods for tests and intervals. It pickles if its functions do.

    Examples:
        >>> jm.fit_model(model, successes, ones, start={"log_odds": 0})  # log 3
        <ModelFit: ml, K = 4; log_odds = 1.099>
    """
    spec, estimator = own_model.specification(model, start, bounds), own_model.estimator(penalty)
    outcomes, columns = own_model.arrays(y, covariates, batched=False)
    labels = numbered(len(outcomes))
    if isinstance(y, pd.Series | pd.DataFrame) and not y.index.equals(pd.RangeIndex(len(y))):
        labels = tuple(map(str, y.index))
    fit = _fitted(spec.build(outcomes, *columns), spec, spec.parameters, estimator, labels)
    if missing := list((Counter(labels) - Counter(fit._record.labels)).elements()):
        warn(f"Left out for a missing value: study {some(missing)}.")
    return fit


def _fitted(
    model: OwnModel,
    spec: Specification,
    names: tuple[str, ...],
    estimator: Estimator,
    labels: tuple[str, ...],
) -> ModelFit:
    """The fit of the studies that have no NaN."""
    if fault := spec.fault_in(model, names):
        raise InputError(fault)
    kept = padded(model, len(labels)).present
    runner = Single(model.map_columns(lambda column: column[kept]), estimator)
    if not runner.solution.converged:
        # With the missing studies in place, the message numbers the others as the user does.
        whole = runner if kept.all() else Single(model, estimator)
        raise InputError(spec.why_no_maximum(whole.padded, whole.traced))
    return ModelFit(OneFit(runner, spec, names, {}, tuple(compress(labels, kept))))


def fit_model_batch(
    model: core.Model,
    ys: ArrayLike,
    *covariates: ArrayLike,
    start: Mapping[str, float],
    bounds: Bounds = None,
    penalty: PenaltyFunction | None = None,
) -> ModelBatchFit:
    """Fit each row of `ys` as `fit_model` does. All rows share the covariates.

    The other arguments are as for `fit_model`.

    Args:
        ys: The outcomes, with the data sets first. NaN marks a missing study.

    Returns:
        The fits. A row that cannot be fitted gets NaN and `converged=False`, and a warning gives
            the first such row's cause.

    Examples:
        >>> ys = [successes, 1 - successes]
        >>> jm.fit_model_batch(model, ys, ones, start={"log_odds": 0}).parameters.round(4).tolist()
        [[1.0986], [-1.0986]]
    """
    spec, estimator = own_model.specification(model, start, bounds), own_model.estimator(penalty)
    outcomes, columns = own_model.arrays(ys, covariates, batched=True)
    first = spec.build(outcomes[0], *columns)
    bound = Bound(estimator, first.signature(), len(first.y))
    record = Fitted(Many(Rows(first, {"y": outcomes}), bound), spec, spec.parameters, {})
    labels = ys.axes if isinstance(ys, pd.DataFrame) else ()
    batch = ModelBatchFit(record, *labels)
    batch._report_failures()
    return batch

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
        parameters, se, cov: the estimates, in the order of `start`, and their standard errors and
            covariance from the objective's observed information. A parameter at a bound has no
            standard error, and the others take it as known.
        objective: the maximum of the log-likelihood plus the penalty.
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
        """Estimates, intervals and tests against 0, to print or to export."""
        return summarise_model(self._record, Choices(level, statistic, alternative, draws, seed))

    def first_order_bias(self) -> pd.Series:
        """The bias of order 1/K that this fit's penalty leaves. It needs the model's rule."""
        bias_reduction.check_rule(self._record)
        return super().first_order_bias()

    def bias_reduced(self) -> pd.DataFrame:
        """The root of Firth's adjusted score within the bounds: `estimate` and `se` by parameter.

        It needs the model's rule for expectations, and takes the place of any penalty.
        """
        found = bias_reduction.bias_reduced(self._record)
        return pd.DataFrame({"estimate": found.estimate, "se": found.se}, self.parameters.index)

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        return f"<ModelFit: {self.method}, K = {len(self._record.labels)}; {estimates}>"


class ModelBatchFit(ManyFits):
    """The result of `fit_model_batch`: `parameters` and `se` are (N, p), named by `terms`."""

    def __init__(
        self, record: Fitted[Many], index: pd.Index | None = None, studies: pd.Index | None = None
    ) -> None:
        super().__init__(record, index, studies)
        self.parameters = np.asarray(record.solution.beta)

    def bias_reduced(self) -> bias_reduction.BiasReduced:
        """As for `ModelFit`: `.estimate` and `.se` are (N, p), and NaN where it fails."""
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
        model: a `core.Model`, from one study's `log_density(theta, y, *covariates)`.
        y, covariates: arrays with a row for each study. A study with a NaN is left out.
        start: each parameter's name and first value, in the order of theta.
        bounds: for some of the names, (lower, upper); None is no bound.
        penalty: a JAX function `f(theta, *covariates)` of all the studies.

    >>> import jax.numpy as jnp
    >>> from jaxmeta import core
    >>> poisson = core.Model(lambda theta, y, t: y * jnp.log(theta[0]) - theta[0] * t)
    >>> fit = fit_model(poisson, [3, 5], [1.0, 3.0], start={"rate": 1}, bounds={"rate": (0, None)})
    >>> fit.parameters.round(6).to_dict(), fit.se.round(4).to_dict()
    ({'rate': 2.0}, {'rate': 0.7071})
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

    NaN marks a missing study. A row that cannot be fitted gets NaN and `converged=False`, and a
    warning gives the first such row's cause.

    >>> import jax.numpy as jnp
    >>> from jaxmeta import core
    >>> normal = core.Model(lambda theta, y: -((y - theta[0]) ** 2) / 2)
    >>> fit_model_batch(normal, [[1, 2], [4, 8]], start={"mean": 0}).parameters.round(6).tolist()
    [[1.5], [6.0]]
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

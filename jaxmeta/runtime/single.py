"""Run kernels on one data set."""

from collections.abc import Callable
from copy import copy
from typing import Any

from jaxmeta.inference import kernels
from jaxmeta.inference.estimators import Estimator
from jaxmeta.models.model import Model
from jaxmeta.runtime.binding import Bound
from jaxmeta.runtime.host import padded, run_on_host
from jaxmeta.runtime.waiting import waiting
from jaxmeta.solvers.solution import Solution


class Single:
    """One data set, fitted by one estimator."""

    def __init__(self, model: Model, estimator: Estimator) -> None:
        with waiting("fitting"):
            self.model, self.bound = model, Bound(estimator, model.signature(), len(model.y))
            self.padded = padded(model, self.bound.padded_size)
            self.solution: Solution = run_on_host(kernels.fit, self.padded, self.traced, None)

    @property
    def traced(self) -> Any:
        return self.bound.at(len(self.padded.y))

    def refit(self, estimator: Estimator) -> "Single":
        return Single(self.model, estimator)

    def with_model(self, **changes: Any) -> "Single":
        """The same fit, for changes that do not affect it."""
        changed = copy(self)
        changed.model, changed.padded = (
            m.with_columns(**changes) for m in (self.model, self.padded)
        )
        return changed

    def run(
        self, kernel: Callable[..., Any], *args: Any, rows: Any = None, slow: bool = False
    ) -> Any:
        """`kernel(model, estimator, fit, *args)`. `rows` and `slow` matter only to a batch."""
        with waiting("computing tests and intervals"):
            return run_on_host(kernel, self.padded, self.traced, self.solution, *args)

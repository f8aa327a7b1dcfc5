"""Random-effects meta-analysis and meta-regression by penalized likelihood.

The examples of every function assume the names below. `fit` pools 13 trials of the BCG vaccine, and
`own` is a model of your own: the log odds of three successes in four trials.

Examples:
    >>> import jax
    >>> import jax.numpy as jnp
    >>> import numpy as np
    >>> import jaxmeta as jm
    >>> bcg = jm.example("bcg")
    >>> fit = jm.fit_table(bcg, measure="RR")
    >>> regression = jm.fit_table(bcg, measure="RR", moderators="ablat")
    >>> batch = jm.fit_batch([[-2, 0, 2], [1, 2, 3]], [1, 1, 1])
    >>> net = jm.fit_network(jm.example("smoking"), "OR", "no_contact")
    >>> theta, y, v, X = [0.0, 0.5], [1.0, 3.0], [0.5, 0.5], [[1.0], [1.0]]
    >>> def bernoulli(theta, y, x):
    ...     return y * x * theta[0] - jnp.logaddexp(0, x * theta[0])
    >>> model = jm.core.Model(bernoulli, jm.core.finite_support([0, 1]))
    >>> successes, ones = np.array([1.0, 1.0, 1.0, 0.0]), np.ones(4)
    >>> own = jm.fit_model(model, successes, ones, start={"log_odds": 0})
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmeta import source_files  # noqa: F401 (before any of those files can be loaded)
from jaxmeta.errors import AnalysisWarning, InputError

if TYPE_CHECKING:
    from jaxmeta import core
    from jaxmeta.analysis.batch import BatchFit, fit_batch
    from jaxmeta.analysis.fit import Fit
    from jaxmeta.analysis.fitting import fit, fit_table
    from jaxmeta.analysis.inputs.counts import Counts
    from jaxmeta.analysis.model_fit import ModelBatchFit, ModelFit, fit_model, fit_model_batch
    from jaxmeta.data import effect_sizes, example
    from jaxmeta.gradients import check_gradients
    from jaxmeta.network.fitting import fit_network
    from jaxmeta.network.results import Network
    from jaxmeta.report import plots, write_report
    from jaxmeta.report.network_page import write_network_report
    from jaxmeta.simulation import simulate, simulated_data

__version__ = "0.3.0"
__all__ = [
    "AnalysisWarning",
    "BatchFit",
    "Counts",
    "Fit",
    "InputError",
    "ModelBatchFit",
    "ModelFit",
    "Network",
    "check_gradients",
    "core",
    "effect_sizes",
    "example",
    "fit",
    "fit_batch",
    "fit_model",
    "fit_model_batch",
    "fit_network",
    "fit_table",
    "plots",
    "simulate",
    "simulated_data",
    "write_network_report",
    "write_report",
]

# Imported on first use, so that `jaxmeta --help` does not wait for JAX.
_MODULES = {"core": "core", "plots": "report.plots"}
_HOMES = {
    "BatchFit": "analysis.batch",
    "Counts": "analysis.inputs.counts",
    "Fit": "analysis.fit",
    "ModelBatchFit": "analysis.model_fit",
    "ModelFit": "analysis.model_fit",
    "Network": "network.results",
    "check_gradients": "gradients",
    "effect_sizes": "data",
    "example": "data",
    "fit": "analysis.fitting",
    "fit_batch": "analysis.batch",
    "fit_model": "analysis.model_fit",
    "fit_model_batch": "analysis.model_fit",
    "fit_network": "network.fitting",
    "fit_table": "analysis.fitting",
    "simulate": "simulation",
    "simulated_data": "simulation",
    "write_network_report": "report.network_page",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"jaxmeta.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"jaxmeta.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxmeta' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

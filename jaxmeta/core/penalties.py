"""The built-in penalties and priors: functions `f(tau2, v, X)` to add to the log-likelihood."""

from jaxmeta.models.penalties.built_in import boundary_avoiding, median, ml, mpl
from jaxmeta.models.penalties.priors import (
    gamma,
    half_cauchy,
    half_normal,
    lkj,
    log_normal,
    wishart,
)

__all__ = [
    "boundary_avoiding",
    "gamma",
    "half_cauchy",
    "half_normal",
    "lkj",
    "log_normal",
    "median",
    "ml",
    "mpl",
    "wishart",
]

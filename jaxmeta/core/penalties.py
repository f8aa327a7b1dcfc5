"""The built-in penalties and priors: functions `f(tau2, v, X)` to add to the log-likelihood.

Each prior returns a normalised log-density. With several components, a prior for τ or τ² is summed
over the variances.
"""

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

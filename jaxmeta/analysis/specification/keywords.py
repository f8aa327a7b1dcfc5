"""From the keywords of a fit to its specification."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmeta.analysis.dependence.asking import Asked, dependence_of
from jaxmeta.analysis.dependence.labels import with_groups
from jaxmeta.analysis.dependence.matrices import variances_in
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import studies_from_arrays
from jaxmeta.analysis.inputs.checks import checked
from jaxmeta.analysis.inputs.counts import INDEPENDENT_COUNTS, counts_among
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.counts import for_counts
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.analysis.specification.scale import ScaleRegression
from jaxmeta.data import Studies, load_studies
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError


def specified(
    studies: Studies, asked: Asked, scale: ScaleRegression | None, likelihood: str = "normal"
) -> tuple[Studies, Specification]:
    """The model that is asked for, and the studies with the notes and variances that suit it."""
    studies, dependence = dependence_of(asked, studies)
    if options.choice("likelihood", likelihood, ("normal", "counts")) == "counts":
        if scale or dependence:
            raise InputError(INDEPENDENT_COUNTS)
        return for_counts(studies)
    if scale and dependence:
        raise InputError(
            f"{option('scale')} applies only to independent effects. For a variance in each level "
            f"of a factor, write 'factor | study' in {option('random')} with the structure DIAG."
        )
    return studies, scale or dependence or Independent()


def from_arrays(
    y: Any, v: Any, X: Any, asked: Asked, groups: Any, scale: Any
) -> tuple[Studies, Specification]:
    if counts := counts_among(y, v, 1, *asked, groups, scale):
        studies = studies_from_arrays(*counts._effects(), X)
        return for_counts(counts._described(studies, studies.positions))
    regression = None if scale is None else ScaleRegression.of_array(scale, len(np.atleast_1d(y)))
    if v is None and (v := variances_in(asked.covariance)) is None:
        raise InputError("Give the sampling variances as v, or their matrix as covariance=.")
    studies = studies_from_arrays(y, v, X, scale=regression and regression.Z)
    assert studies.positions is not None
    return specified(
        *with_groups(studies, asked, groups), regression and regression.subset(studies.positions)
    )


def from_table(
    source: Any, asked: Asked, likelihood: str = "normal", **reading: Any
) -> tuple[Studies, Specification]:
    """`reading` has the keywords of `load_studies`."""
    variances = variances_in(asked.covariance)
    studies = checked(load_studies(source, groups=asked.columns, variances=variances, **reading))
    if (design := studies.scale_design) is None:
        return specified(studies, asked, None, likelihood)
    scale = ScaleRegression(design.X, design.terms, design.values, design.factors, design.encode)
    return specified(studies, asked, scale, likelihood)


def for_batch(
    v: np.ndarray, k: int, asked: Asked, groups: Any, scale: Any
) -> tuple[Studies, Specification]:
    """With studies that stand for the batch's k columns."""
    columns = columns_as_studies(k)
    if asked.covariance is not None and asked.errors is None:
        if v.ndim == 2 or np.isnan(v).any():
            raise InputError(
                "With covariance=, every row has the same sampling variances: give its diagonal as "
                "v, and mark a missing effect by NaN in y."
            )
        columns = replace(columns, v=v.astype(float))
    regression = None if scale is None else ScaleRegression.of_array(scale, k)
    return specified(*with_groups(columns, asked, groups), regression)


def columns_as_studies(k: int) -> Studies:
    return Studies(np.zeros(k), np.ones(k), np.ones((k, 1)), numbered(k), ("Intercept",))


def numbered(k: int) -> tuple[str, ...]:
    return tuple(str(i + 1) for i in range(k))

"""From the keywords of a fit to its specification."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.analysis.dependence.asking import Asked, dependence_of
from jaxmeta.analysis.dependence.labels import with_groups
from jaxmeta.analysis.dependence.matrices import variances_in
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import as_numbers, check_alignment, studies_from_arrays
from jaxmeta.analysis.inputs.checks import checked
from jaxmeta.analysis.inputs.counts import INDEPENDENT_COUNTS, counts_among
from jaxmeta.analysis.inputs.rows import batch_arrays, check_batch_alignment
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.counts import CountLikelihood, for_counts
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.analysis.specification.scale import ScaleRegression
from jaxmeta.data import Studies, load_studies
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError


class Keywords(NamedTuple):
    """The arguments that choose a model, as a user gives them. Only this file interprets them."""

    cluster: Any = None
    rho: Any = None
    random: Any = None
    structure: Any = None
    covariance: Any = None
    correlation: Any = None
    groups: Any = None
    scale: Any = None

    @property
    def dependence(self) -> Asked:
        return Asked(*(getattr(self, name) for name in Asked._fields))

    @property
    def by_study(self) -> dict[str, Any]:
        """Those that have an entry for each study, when the data are arrays."""
        return {"cluster": self.cluster, "groups": self.groups, "scale": self.scale}


def from_table(
    source: Any, keywords: Keywords, likelihood: str = "normal", **reading: Any
) -> tuple[Studies, Specification]:
    """`reading` has the keywords of `load_studies`."""
    if not isinstance(keywords.cluster, str | None):
        raise InputError(
            "cluster must be a column's name. Add the labels to the table, or use fit."
        )
    asked, variances = keywords.dependence, variances_in(keywords.covariance)
    designs = {} if keywords.scale is None else {"scale": keywords.scale}
    studies = checked(
        load_studies(source, groups=asked.columns, variances=variances, designs=designs, **reading)
    )
    scale = ScaleRegression(*studies.designs["scale"]) if designs else None
    return _specified(studies, asked, scale, likelihood)


def from_arrays(y: Any, v: Any, X: Any, keywords: Keywords) -> tuple[Studies, Specification]:
    check_alignment(y=y, v=v, **keywords.by_study)
    if counts := counts_among(y, v, 1, *keywords):
        studies = studies_from_arrays(*counts._effects(), X)
        return for_counts(counts._described(studies, studies.positions))
    if v is None and (v := variances_in(keywords.covariance)) is None:
        raise InputError("Give the sampling variances as v, or their matrix as covariance=.")
    scale = ScaleRegression.of_array(keywords.scale, len(np.atleast_1d(as_numbers("y", y))))
    studies = studies_from_arrays(y, v, X, {"scale": scale.Z} if scale else {})
    assert studies.positions is not None
    scale = scale and scale.subset(studies.positions)
    return _specified(*with_groups(studies, keywords.dependence, keywords.groups), scale)


def from_batch(
    y: Any, v: Any, X: Any, keywords: Keywords, least_df: int
) -> tuple[dict[str, np.ndarray], tuple[str, ...], Specification]:
    """The model's columns by name, the terms' names, and the model."""
    if counts := counts_among(y, v, 2, *keywords):
        events, sizes = counts._columns()
        arrays, terms = batch_arrays(events, np.ones(events.shape[1]), X, least_df)
        check_batch_alignment(counts._labelled, None, X)
        arrays = {"y": events, "sizes": sizes, "X": arrays["X"]}
        return arrays, terms, CountLikelihood(counts.measure)
    if v is None:
        raise InputError("Give v, the sampling variances, unless y is Counts.")
    arrays, terms = batch_arrays(y, v, X, least_df)
    check_batch_alignment(y, v, X, **keywords.by_study)
    columns = columns_as_studies(arrays["y"].shape[1])
    has_matrix = keywords.covariance is not None and keywords.dependence.errors is None
    if has_matrix:
        if arrays["v"].ndim == 2 or np.isnan(arrays["v"]).any():
            raise InputError(
                "With covariance=, every row has the same sampling variances: give its diagonal as "
                "v, and mark a missing effect by NaN in y."
            )
        columns = replace(columns, v=arrays["v"].astype(float))
    columns, spec = for_columns(columns, keywords)
    for note in columns.notes:
        warn(note.text)
    return arrays | {"v": columns.v} if has_matrix else arrays, terms, spec


def for_columns(columns: Studies, keywords: Keywords) -> tuple[Studies, Specification]:
    """For studies that stand for the columns of a batch, or of a simulation's data."""
    scale = ScaleRegression.of_array(keywords.scale, len(columns.y))
    return _specified(*with_groups(columns, keywords.dependence, keywords.groups), scale)


def _specified(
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


def columns_as_studies(k: int) -> Studies:
    return Studies(np.zeros(k), np.ones(k), np.ones((k, 1)), numbered(k), ("Intercept",))


def numbered(k: int) -> tuple[str, ...]:
    return tuple(str(i + 1) for i in range(k))

"""Clusters for a robust test that are not the model's own, and add no variance to it."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import pandas as pd

from jaxmeta.analysis.dependence.labels import read_labels
from jaxmeta.analysis.dependence.partitions import groups_of
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import check_alignment
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Analysis, Fitted
from jaxmeta.analysis.specification.base import Places
from jaxmeta.analysis.specification.dependence import Dependence
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.analysis.specification.keywords import columns_as_studies
from jaxmeta.data.messages import quoted
from jaxmeta.data.notes import Note, Topic
from jaxmeta.errors import InputError
from jaxmeta.models.random_effects import RandomEffects

Record = TypeVar("Record", bound=Fitted)


@dataclass(frozen=True, eq=False)
class _Independent(Independent):
    """With clusters that every later fit of these effects keeps."""

    robust_clusters: pd.Series

    def build(self, y: Any, v: Any, X: Any) -> RandomEffects:
        return RandomEffects(y, v, X, groups_of(pd.factorize(self.robust_clusters)[0]))

    def subset(self, rows: Places) -> Self:
        return replace(self, robust_clusters=self.robust_clusters.iloc[rows])


def clustered(fit: Record, cluster: Any, statistic: str | None) -> tuple[Record, str | None]:
    """The fit with these clusters, and the statistic, which they make robust by default."""
    if cluster is None:
        return fit, statistic
    name, chosen = options.statistic_for(statistic or "robust", fit.estimator, 1)
    if not chosen.needs_clusters:
        raise InputError(
            f"Here cluster= is for statistic='robust', not {name!r}. To model the clusters, give "
            "cluster= to the fit itself."
        )
    if fit.spec.clusters is None:
        fit.statistic(name)  # refuses a model that has no robust test
    labels, notes = _labels(fit, cluster)
    if (count := len(labels.categories)) < 2:
        raise InputError("All the effects are in one cluster. A robust test needs at least two.")
    grouping = cluster if isinstance(cluster, str) else getattr(cluster, "name", None) or "cluster"
    spec, named = fit.spec, pd.Series(labels, name=str(grouping))
    text = (
        f"The {len(labels):,} effects were fitted as independent. The standard errors, intervals "
        f"and tests allow for their {count:,} clusters; τ² and its interval do not."
    )
    if isinstance(spec, Dependence):
        spec = replace(spec, robust_clusters=named)
        text = f"The robust standard errors rest on the {count:,} clusters of {quoted(grouping)}."
    elif isinstance(spec, Independent):
        spec = _Independent(named)
    runner = fit.runner.with_model(clusters=groups_of(labels.codes))
    fit = replace(fit, runner=runner, spec=spec, _refits={})
    if not isinstance(fit, Analysis):
        for note in notes:
            warn(note.text)
        return fit, name
    kept = [
        n for n in fit.studies.notes if n.topic != Topic.DEPENDENCE or spec.clusters is not None
    ]
    studies = replace(fit.studies, notes=(*kept, *notes, Note(Topic.INFERENCE, text)))
    return replace(fit, studies=studies), name


def _labels(fit: Fitted, cluster: Any) -> tuple[pd.Categorical, list[Note]]:
    if not isinstance(fit, Analysis):
        return read_labels(cluster, "cluster", columns_as_studies(fit.runner.rows.k))
    if isinstance(cluster, pd.Series):
        check_alignment(
            fit=pd.DataFrame(index=list(fit.studies.labels)), cluster=cluster.rename(str)
        )
    given = fit.studies.categories(cluster) if isinstance(cluster, str) else cluster
    return read_labels(given, "cluster", fit.studies)

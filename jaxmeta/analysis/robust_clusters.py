"""Clusters for a robust test after a fit that took the effects as independent."""

from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from jaxmeta.analysis.dependence.labels import categories_of
from jaxmeta.analysis.dependence.partitions import groups_of
from jaxmeta.analysis.inputs.arrays import check_alignment
from jaxmeta.analysis.record import Analysis, Fitted
from jaxmeta.analysis.specification.keywords import columns_as_studies
from jaxmeta.data.notes import Note, Topic
from jaxmeta.errors import InputError

Record = TypeVar("Record", bound=Fitted)


def clustered(fit: Record, cluster: Any, statistic: str | None) -> tuple[Record, str | None]:
    """The fit with these clusters, and the statistic, which they make robust by default."""
    if cluster is None:
        return fit, statistic
    name, chosen = fit.statistic(statistic or "robust")
    if fit.spec.clusters is not None:
        raise InputError(
            f"This fit has its clusters, in {fit.spec.cluster_name!r}. Leave cluster out."
        )
    if not chosen.needs_clusters:
        raise InputError(
            f"Here cluster= is for statistic='robust', not {name!r}. To model the clusters, give "
            "cluster= to the fit itself."
        )
    labels = _labels(fit, cluster)
    if (count := len(labels.categories)) < 2:
        raise InputError("All the effects are in one cluster. A robust test needs at least two.")
    runner = fit.runner.with_model(clusters=groups_of(labels.codes))
    if not isinstance(fit, Analysis):
        return replace(fit, runner=runner, _refits={}), name
    text = (
        f"The {len(labels):,} effects were fitted as independent. The standard errors, intervals "
        f"and tests allow for their {count:,} clusters; τ² and its interval do not."
    )
    notes = [note for note in fit.studies.notes if note.topic != Topic.DEPENDENCE]
    studies = replace(fit.studies, notes=(*notes, Note(Topic.INFERENCE, text)))
    return replace(fit, runner=runner, studies=studies, _refits={}), name


def _labels(fit: Fitted, cluster: Any) -> pd.Categorical:
    if not isinstance(fit, Analysis):
        return categories_of(cluster, "cluster", columns_as_studies(fit.runner.rows.k))
    if isinstance(cluster, pd.Series):
        check_alignment(
            fit=pd.DataFrame(index=list(fit.studies.labels)), cluster=cluster.rename(str)
        )
    given = fit.studies.categories(cluster) if isinstance(cluster, str) else cluster
    return categories_of(given, "cluster", fit.studies)

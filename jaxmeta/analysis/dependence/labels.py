"""Groups that are given as arrays of labels, and not as columns of a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.dependence.asking import Asked
from jaxmeta.analysis.messages import some
from jaxmeta.data import Studies
from jaxmeta.data.categories import as_written, note_similar_levels
from jaxmeta.data.names import find_name, match_name
from jaxmeta.data.notes import Note
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError


def with_groups(studies: Studies, asked: Asked, groups: Any) -> tuple[Studies, Asked]:
    """`asked.cluster` may hold the labels themselves. The other names are keys of `groups`."""
    if groups is not None and not isinstance(groups, Mapping | pd.DataFrame):
        raise InputError(
            "groups must be a DataFrame or a dict of labels, whose names random= uses. For one "
            "label an effect, use cluster=."
        )
    given = {} if groups is None else {str(name): groups[name] for name in groups}
    if asked.cluster is not None and not isinstance(asked.cluster, str):
        name = str(getattr(asked.cluster, "name", None) or "study")
        namesake = match_name(name, asked._replace(cluster=None).columns)
        if namesake is not None and (key := match_name(namesake, list(given))) is not None:
            ours, theirs = (categories_of(x, name, studies) for x in (asked.cluster, given[key]))
            if not np.array_equal(pd.factorize(ours)[0], pd.factorize(theirs)[0]):
                raise InputError(
                    f"cluster and groups have different labels for {name!r}. Put the clusters in "
                    "groups= under another name, and give that name as cluster=."
                )
        given[name], asked = asked.cluster, asked._replace(cluster=name)
    if given and not asked.columns:
        raise InputError(
            "groups= only holds labels. Say how they are used, in random= or cluster=."
        )
    if asked.columns and not given:
        raise InputError(
            f"{asked.columns[0]!r} names a column, and these are arrays. Pass the labels "
            "themselves, in cluster= or in groups=, or use fit_table."
        )
    found = {
        name: read_labels(given[find_name(name, list(given), "grouping")], name, studies)
        for name in asked.columns
    }
    groups = {name: labels for name, (labels, _) in found.items()}
    notes = [note for _, own in found.values() for note in own]
    return replace(studies, groups=groups, notes=(*studies.notes, *notes)), asked


def categories_of(labels: Any, name: str, studies: Studies) -> pd.Categorical:
    """The fitted rows' labels, from one for each of them or for each row that was given."""
    return read_labels(labels, name, studies)[0]


def read_labels(labels: Any, name: str, studies: Studies) -> tuple[pd.Categorical, list[Note]]:
    """The same, with notes on spellings that may be one label."""
    k, given = len(studies.y), studies.rows_read or len(studies.y)
    shape = labels.shape if hasattr(labels, "shape") else np.array(labels, object).shape
    if shape not in ((k,), (given,)):
        raise InputError(
            f"{name} must have one label for each of the {given:,} effects, but its shape is "
            f"{shape}."
        )
    column = pd.Series(labels.to_flat_index() if isinstance(labels, pd.MultiIndex) else labels)
    column = column if len(column) == k else column.iloc[studies.positions]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":  # the same, but quicker
        levels, codes = np.unique(column, return_inverse=True)
        return pd.Categorical.from_codes(codes, levels.astype(str)), []
    table = Table(column.reset_index(drop=True).to_frame(name))
    found = as_written(table, name)
    if found.isna().any():
        unplaced = [studies.labels[row] for row in np.flatnonzero(found.isna())]
        raise InputError(f"{name} is missing for effect {some(unplaced)}. Give each its group.")
    note_similar_levels(table, name, found.categories)
    return found, table.notes

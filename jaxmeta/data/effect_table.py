"""Each study's effect and variance as a table, without a fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.load import load_studies
from jaxmeta.data.messages import listed, quoted
from jaxmeta.data.notes import Topic
from jaxmeta.data.reading import Source
from jaxmeta.errors import AnalysisWarning, InputError


def effect_sizes(source: Source, measure: str | None = None, **options: Any) -> pd.DataFrame:
    """Compute the effects that `fit_table` would pool. The table may hold several analyses.

    Args:
        source: A DataFrame or a file, with a row for each study.
        measure: What to compute from raw summaries, such as "OR" or "SMD". Without it, reported
            effects are read, and their standard errors or intervals become variances.
        **options: The keywords of `fit_table` that read a table and define its effects, such as
            `columns`, `from_medians`, `where` and `sheet`.

    Returns:
        The table's columns, then the effect `yi` on the scale of the analysis and its variance
            `vi`, in the place of any columns of those names, indexed by the studies' labels. A
            study that lacks a value is left out, with a warning; an effect from a statistic or a
            median also warns. `attrs` has the "scale", the studies "left_out" and the "notes" on
            the reading.

    Examples:
        >>> jm.effect_sizes(bcg, "RR")[["yi", "vi"]].iloc[0].round(4).to_dict()
        {'yi': -0.8893, 'vi': 0.3256}
    """
    studies = load_studies(source, measure=measure, one_analysis=False, **options)
    for row in np.flatnonzero(~(studies.v > 0) | np.isinf(studies.v))[:1]:
        raise InputError(
            f"Each variance must be positive and finite, but study {quoted(studies.labels[row])} "
            f"has {studies.v[row]:g}. Correct it, or leave the study out."
        )
    if studies.left_out:
        reasons = [f"study {label} ({reason})" for label, reason in studies.left_out]
        message = f"Left out for a missing value: {listed(reasons, show=str)}."
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    # No summary is printed here, so what was estimated rather than reported would go unseen.
    for note in studies.notes:
        if note.topic is Topic.CONVERSION:
            warnings.warn(note.text, AnalysisWarning, stacklevel=2)

    table = pd.DataFrame(studies.table).assign(**studies.codes)
    table = table.drop(columns=["yi", "vi"], errors="ignore").assign(yi=studies.y, vi=studies.v)
    table.index = pd.Index(studies.labels)
    of_a_fit = (Topic.DEPENDENCE, Topic.INFERENCE)
    table.attrs = {
        "scale": studies.scale.name,
        "left_out": dict(studies.left_out),
        "notes": [note.text for note in studies.notes if note.topic not in of_a_fit],
    }
    return table

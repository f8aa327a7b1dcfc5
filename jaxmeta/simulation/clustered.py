"""Designs with dependent effects. k counts their studies, each of which has several rows."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmeta.analysis.specification.base import Specification, check_simulable
from jaxmeta.analysis.specification.keywords import Keywords, columns_as_studies, for_columns
from jaxmeta.errors import InputError

MOST_EFFECTS = 5


def studies_of(k: int) -> Int[np.ndarray, " K"]:
    """Study j has 1 + j mod 5 effects."""
    return np.repeat(np.arange(k), 1 + np.arange(k) % MOST_EFFECTS)


@cache
def three_levels(k: int) -> Specification:
    return clustered_by(studies_of, None, k)


def clustered_by(cluster: Callable[[int], Any], rho: float | None, k: int) -> Specification:
    """The three-level model for the labels that `cluster` gives to the effects of k studies."""
    labels = np.asarray(cluster(k))
    if labels.ndim != 1 or len(pd.unique(labels)) != k:
        raise InputError(
            f"cluster({k}) must label each effect with one of {k} studies, as "
            f"np.repeat(np.arange(k), 3) does, but it returned {labels!r:.60}."
        )
    columns, spec = for_columns(columns_as_studies(len(labels)), Keywords(labels, rho))
    check_simulable(spec.build(columns.y, columns.v, columns.X).largest_block, "A simulation")
    return spec

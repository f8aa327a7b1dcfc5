"""What `structure=` takes."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from jaxmeta.models.covariance.correlated import (
    Autoregressive,
    ContinuousAutoregressive,
    Exchangeable,
)
from jaxmeta.models.covariance.patterns import CompoundSymmetry, Pattern, Unstructured


class Structure(NamedTuple):
    pattern: Callable[[pd.Index], Pattern]  # for these levels
    most_levels: int
    words: str


STRUCTURES = {
    "UN": Structure(lambda levels: Unstructured(len(levels)), 8, "an unstructured covariance"),
    "CS": Structure(
        lambda levels: CompoundSymmetry(len(levels)), 200, "one variance and one correlation"
    ),
    "DIAG": Structure(
        lambda levels: Pattern(len(levels)), 30, "separate variances and no correlation"
    ),
    "HCS": Structure(
        lambda levels: Exchangeable(len(levels), separate=True),
        30,
        "separate variances and one correlation",
    ),
    "AR": Structure(
        lambda levels: Autoregressive(len(levels)),
        200,
        "one variance and an autoregressive correlation",
    ),
    "HAR": Structure(
        lambda levels: Autoregressive(len(levels), separate=True),
        30,
        "separate variances and an autoregressive correlation",
    ),
    "CAR": Structure(
        lambda times: ContinuousAutoregressive(len(times), times=tuple(map(float, times))),
        200,
        "one variance and a correlation that decays in continuous time",
    ),
}
# Not a structure of levels: UN, for an intercept and slopes.
SLOPES = "GEN"

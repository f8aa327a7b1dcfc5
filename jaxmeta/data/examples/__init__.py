"""The bundled example data."""

from importlib.resources import files

import pandas as pd

from jaxmeta.errors import InputError

_NAMES = ("bcg", "meat", "periodontal", "recidivism", "smoking")


def example(name: str) -> pd.DataFrame:
    """A bundled data set, one row per effect.

    "bcg": 13 trials of the BCG vaccine against tuberculosis (Colditz et al. 1994), as R's
    metadat package gives them.

    "meat": the case study of Kosmidis, Guolo and Varin, on the 16 studies of Larsson and Orsini
    (2014). The rows are model-recalled, not copied from the source. They reproduce the twelve
    figures that the paper prints for this data set, and serve for that alone: they are not a
    source for work on nutrition.

    "periodontal": two outcomes from each of 5 trials (Berkey et al. 1998), and "recidivism": 100
    effects from 17 studies (Assink and Wibbelink 2016), both as metadat gives them.

    "smoking": a network of 24 trials of counselling to stop smoking (Hasselblad 1998), with a row
    for each arm, as metadat gives them.

    Args:
        name: "bcg", "meat", "periodontal", "recidivism" or "smoking".

    Returns:
        A new copy of the table.

    Examples:
        >>> jm.example("bcg").shape
        (13, 9)
    """
    key = str(name).strip().lower()
    if key not in _NAMES:
        raise InputError(f"There is no example {name!r}. Choose from {', '.join(_NAMES)}.")
    with (files(__name__) / f"{key}.csv").open("rb") as file:
        return pd.read_csv(file)

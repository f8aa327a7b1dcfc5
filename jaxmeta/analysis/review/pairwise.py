"""The difference between each pair of a factor's levels."""

from itertools import combinations

import numpy as np
import pandas as pd

from jaxmeta.analysis.contrasts import Contrasts, contrasts
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.variables import design_rows, factors_of, moderators_of
from jaxmeta.data.messages import option, quoted
from jaxmeta.data.names import find_name
from jaxmeta.errors import InputError


def pairwise(fit: Analysis, factor: str, adjust: str, choices: Choices) -> Contrasts:
    """From the rows of X at each level, so the factor's coding does not matter."""
    if not (factors := factors_of(fit)):
        raise InputError(
            f"Pairs are of a factor's levels, and this fit has no factor. Put {quoted(factor)} in "
            f"{option('moderators')}, inside C() if it holds numbers."
        )
    name, others = find_name(str(factor), factors, "factor"), moderators_of(fit)
    levels = others.pop(name).cat.categories
    designs = np.array([design_rows(fit, {**others, name: level}) for level in levels])
    if np.ptp(designs - designs[0], axis=1).any():
        raise InputError(
            f"{quoted(name)} is in an interaction, so its differences depend on other moderators. "
            f"Give the ones that you want to {option('contrasts')}."
        )
    pairs = combinations(zip(levels, designs[:, 0], strict=True), 2)
    rows = {f"{second} - {first}": to - start for (first, start), (second, to) in pairs}
    return contrasts(fit, pd.DataFrame(rows, fit.terms).T, 0.0, adjust, choices)

"""The keyword `scale`: a regression for log τ²."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.analysis.inputs.arrays import as_numbers, design_rows, term_names
from jaxmeta.analysis.inputs.checks import check_rank
from jaxmeta.analysis.specification.base import Places, Specification
from jaxmeta.data.messages import listed, option
from jaxmeta.errors import InputError
from jaxmeta.models.location_scale import LocationScale

PREFIX = "scale: "


@dataclass(frozen=True, eq=False)
class ScaleRegression(Specification):
    model_type = LocationScale

    Z: Float[np.ndarray, "K d"]
    terms: tuple[str, ...]
    columns: Mapping[str, Sequence[int]]  # of Z, for each moderator
    encode: Callable[[Any], np.ndarray] | None
    values: pd.DataFrame  # each row's moderators, as the user has them

    @classmethod
    def of_array(cls, given: Any, k: int) -> Self | None:
        if given is None:
            return None
        Z = as_numbers("scale", given).astype(float)
        if Z.ndim != 2 or len(Z) != k or not Z.shape[1]:
            raise InputError(
                "With arrays, scale is the whole design for log tau2, intercept included, of "
                f"shape ({k}, d), not {Z.shape}. For a formula, use fit_table."
            )
        terms = tuple(name.replace("x", "z") for name in term_names(None, Z))
        terms = term_names(given, Z) if isinstance(given, pd.DataFrame) else terms
        is_intercept = (Z == 1).all(axis=0)
        return cls(Z, terms, {}, None, pd.DataFrame(Z, columns=terms).loc[:, ~is_intercept])

    def build(self, y: Any, v: Any, X: Any) -> LocationScale:
        return LocationScale(y, v, X, None, self.Z)  # type: ignore[arg-type]

    @property
    def names(self) -> list[str]:
        return [PREFIX + term for term in self.terms]

    @property
    def factors(self) -> Mapping[str, Sequence[int]]:
        return {PREFIX + name: places for name, places in self.columns.items()}

    @property
    def kind(self) -> str:
        return "location-scale"

    @property
    def description(self) -> str:
        moderators = listed(self.columns or self.values, 99, str) or "an intercept alone"
        return f"a regression of log τ² on {moderators}"

    def subset(self, rows: Places) -> Self:
        return replace(self, Z=self.Z[rows], values=self.values.iloc[rows])

    def check_identified(self, X: Float[np.ndarray, "K p"]) -> None:
        Z, cure = self.Z, f"Drop terms from {option('scale')}."
        if not (finite := np.isfinite(Z).all(axis=1)).all():
            raise InputError(f"Study {finite.argmin() + 1} has an infinite value in scale.")
        if len(Z) < X.shape[1] + Z.shape[1]:
            raise InputError(
                f"Too few studies: K = {len(Z)} for {X.shape[1]} coefficients of the mean and "
                f"{Z.shape[1]} of log tau2. {cure}"
            )
        check_rank(Z, self.terms, "scale")
        if np.abs(Z @ np.linalg.lstsq(Z, np.ones(len(Z)))[0] - 1).max() > 1e-6:
            raise InputError(
                f"{option('scale')} needs an intercept, or the fit would depend on the units of "
                "the effects."
            )
        # A study that the moderators fit exactly says nothing of its variance.
        orthonormal, _ = np.linalg.qr(X / np.abs(X).max(axis=0))
        informative = np.sum(orthonormal**2, axis=1) < 1 - 1e-9
        try:
            check_rank(Z[informative], self.terms, "scale")
        except InputError as error:
            raise InputError(
                "The data cannot identify log tau2 for studies that the moderators fit exactly, as "
                f"they do the only study of a level. Without those: {error}"
            ) from None

    def notes(self, components: pd.Series, spread: Any) -> list[str]:
        notes = ["The τ² shown is the mean over the studies."]
        if len(infinite := components.index[np.isinf(components)]):
            notes.append(
                "The fit is on a boundary: some studies differ no more than their sampling errors "
                f"explain, so their τ² is 0 and there is no finite estimate of {listed(infinite)}. "
                "The other estimates are the limits. Use likelihood ratios, not Wald's test."
            )
        if len(idle := components.index[components.isna()]):
            notes.append(f"There is no estimate of {listed(idle)}: every value fits as well.")
        return notes

    @property
    def variance_moderators(self) -> dict[str, Any]:
        return {name: column.array for name, column in self.values.items()}

    def new_variances(self, psi: np.ndarray, new: Any, count: int) -> np.ndarray:
        if self.values.shape[1] and not isinstance(new, pd.DataFrame | pd.Series | Mapping):
            raise InputError(
                f"The variance depends on {listed(self.values)}, so a prediction needs that too: "
                "give new by name."
            )
        given = new if self.values.shape[1] else np.ones((1, 1))
        rows, _ = design_rows(given, self.terms, (self.Z == 1).all(axis=0), self.encode)
        return np.exp(psi @ rows.T)

    def own_variances(self, psi: np.ndarray) -> np.ndarray:
        return np.exp(np.sum(self.Z * psi, axis=1))

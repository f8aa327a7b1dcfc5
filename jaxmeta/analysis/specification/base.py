"""The side of a model that has names and words. The numerical side is in `jaxmeta.models`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmeta.analysis.inputs.checks import check_fittable
from jaxmeta.data import Studies
from jaxmeta.data.messages import counted
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.statistics import Statistic
from jaxmeta.models.model import Model
from jaxmeta.runtime.host import run_on_host

MAX_SIMULATED_BLOCK = 200

Places = Int[np.ndarray, " n"]


class Specification(ABC):
    """The defaults suit normal effects that are independent and have a vector of components."""

    model_type: ClassVar[type[Model]]
    # Whether a summary has a table of components with profile limits, or one τ² with its own.
    lists_components: ClassVar[bool] = True
    # For one τ²: the interval that a summary shows.
    tau2_interval: ClassVar[str] = "Q-profile"
    # What `study_limits` gives, and where the default penalty is from if not from the paper.
    study_interval: ClassVar[str] = "interval"
    penalty_source: ClassVar[str | None] = None
    # What one row of the data is called.
    nouns: ClassVar[tuple[str, str]] = ("study", "studies")

    # Each row's study and the name of that grouping, where a study can have several rows.
    clusters: pd.Categorical | None = None
    cluster_name: str | None = None
    # Each row's label in a grouping that only a robust test uses, under that grouping's name.
    robust_clusters: pd.Series | None = None

    @abstractmethod
    def build(self, y: Any, v: Any, X: Any) -> Any:
        """The model with these columns."""

    def model_of(self, studies: Studies) -> Any:
        return self.build(studies.y, studies.v, studies.X)

    def placeholder(self, k: int, p: int) -> Any:
        """The model of k rows, with ones for its data."""
        return self.build(np.ones(k), np.ones(k), np.ones((k, p)))

    def studies_of(self, model: Any, terms: tuple[str, ...]) -> tuple[Studies, Places]:
        """Those of the model's studies that have no NaN, and their positions."""
        return complete_cases(model, terms)

    def with_notes(self, studies: Studies) -> Studies:
        """With the notes on the data that suit this model."""
        return studies

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of the components, as they are reported."""

    @property
    def linear_names(self) -> list[str]:
        """Of the entries of ψ itself."""
        return self.names

    @property
    def factors(self) -> Mapping[str, Sequence[int]]:
        """Names that stand for several components, with their places."""
        return {}

    @property
    def kind(self) -> str:
        """Such as "three-level", to stand before "meta-analysis"."""
        return "random-effects"

    @property
    def description(self) -> str | None:
        """What follows "The model has", if the kind does not say it all."""
        return None

    @property
    def sampling_description(self) -> str | None:
        """The part of that which holds without random effects."""
        return None

    @property
    def cluster_nouns(self) -> tuple[str, str]:
        return "study", "studies"

    @property
    def assumption(self) -> str:
        """What follows "taking", in a methods paragraph."""
        return "each study's estimate as normal with a known sampling variance"

    def counts(self, k: int) -> str:
        """Such as "13 studies", for k rows."""
        return counted(k, *self.nouns)

    def component_title(self, name: str) -> str:
        return name

    def column_names(self, model: Any, terms: Sequence[str]) -> list[str]:
        """Of the model's data, side by side."""
        return ["y", "v", *terms, *self.names * model.has_free_components]

    def subset(self, rows: Places) -> Self:
        """The same model for some of the rows."""
        return self

    def by_subgroup(self, name: str, levels: pd.Categorical) -> Self:
        """The same model with variances of its own in each level."""
        raise InputError("This model has no separate τ² for each subgroup. Use the common one.")

    # What can be asked of it.

    @property
    def has_independent_clusters(self) -> bool:
        return True

    @property
    def has_r_squared(self) -> bool:
        """Whether an intercept alone gives a τ² to compare with."""
        return False

    @property
    def compared_methods(self) -> tuple[str, ...]:
        return ("plr", "lr", "wald")

    def estimator_name(self, method: str, usual: str) -> str:
        """The paper's Wald interval follows ML. For other models the usual one follows REML."""
        return "mpl" if method == "wald" else usual

    def check_statistic(self, name: str, statistic: Statistic) -> None:
        """Refuse one that applies to this class of model, but not to this member of it."""
        return None

    def check_drawable(self, subject: str) -> None:
        """Refuse if the model has no way to draw data."""
        return None

    # Why a fit fails.

    def check_identified(self, X: Float[np.ndarray, "K p"]) -> None:
        """Refuse components that these studies and moderators cannot identify."""
        return None

    def fault_in(self, model: Any, terms: tuple[str, ...], least_df: int = 1) -> str | None:
        """What is wrong with one data set of a batch, in which NaN marks a missing study."""
        studies, positions = self.studies_of(model, terms)
        try:
            check_fittable(studies, positions, least_df)
            self.check_subset(positions, studies.X)
        except InputError as error:
            return str(error)
        return None

    def check_subset(self, rows: Places, X: Float[np.ndarray, "n p"]) -> None:
        self.subset(rows).check_identified(X)

    def check_penalty(self, model: Any, estimator: Estimator, failed: bool) -> None:
        """Refuse a faulty penalty, which has been traced for this model, if that can be seen."""
        return None

    def why_no_maximum(self, model: Any, estimator: Estimator) -> str:
        if not estimator.own:
            return OVERFLOWED
        at_zero = np.zeros(model.p), np.zeros(model.psi_shape)
        if np.isnan(run_on_host(model.penalize, estimator.penalty, *at_zero)):
            return (
                "No maximum was found, and the penalty is NaN where the components are 0. A "
                "correlation is 0/0 at a variance of 0: use penalties.lkj, which allows for that, "
                "or add a prior such as penalties.gamma(2, rate), which keeps the variances off 0."
            )
        return (
            "No maximum was found. With several components the penalty must be smooth and finite "
            "wherever the variances are positive, with no walls of -inf, and must leave the "
            "objective bounded."
        )

    # Its results.

    def study_limits(self, studies: Studies, alpha: float) -> Float[np.ndarray, "2 K"]:
        """Each study's own confidence limits."""
        reach = -NormalDist().inv_cdf(alpha / 2) * np.sqrt(studies.v)
        return np.stack([studies.y - reach, studies.y + reach])

    def component_columns(
        self, values: Float[np.ndarray, "*N d"], typical_variance: Float[np.ndarray, "*N"]
    ) -> dict[str, Float[np.ndarray, "*N d"]]:
        """Further columns for the table of components."""
        return {}

    def notes(self, components: pd.Series, spread: Any) -> list[str]:
        """What a reader should be told about the estimates of the components."""
        return []

    @property
    def variance_moderators(self) -> dict[str, Any]:
        """The columns on which the variance of a true effect depends, with each row's value."""
        return {}

    def new_variances(
        self, psi: Float[np.ndarray, "*N d"], new: Any, count: int
    ) -> Float[np.ndarray, "*N count"]:
        """Those of new true effects. `new` has a column for each of `variance_moderators`."""
        raise NotImplementedError

    def own_variances(self, psi: Float[np.ndarray, "K d"]) -> Float[np.ndarray, " K"]:
        """For independent effects, the variance of each row's true effect under its own ψ."""
        raise NotImplementedError

    def random_terms(self, psi: Float[np.ndarray, " d"]) -> list[tuple[Any, Any]]:
        """For dependent effects, each `RandomTerm` with the covariance of one group's effects."""
        return []

    def study_level_columns(self, X: Float[np.ndarray, "K p"]) -> int:
        """How many coefficients can be estimated only by comparing studies."""
        return X.shape[1]

    @property
    def row_names(self) -> list[str] | None:
        """What tells the rows of one study apart, if their labels do not."""
        return None


OVERFLOWED = (
    "The fit overflowed: the effects, variances or moderators span too many orders of magnitude "
    "for float64. Check the extreme values, or change the units."
)


def check_simulable(largest_block: int, subject: str) -> None:
    if largest_block > MAX_SIMULATED_BLOCK:
        raise InputError(
            f"{subject} fits thousands of data sets, which is too slow when more than "
            f"{MAX_SIMULATED_BLOCK} effects share a dense matrix, as they do in this model."
        )


def complete_cases(model: Any, terms: tuple[str, ...]) -> tuple[Studies, Places]:
    """The studies of a normal model that have no NaN, and their positions."""
    columns = np.column_stack([getattr(model, name) for name in model.columns])
    kept = np.flatnonzero(~np.isnan(columns).any(axis=1))
    labels = tuple(str(i + 1) for i in kept)
    return Studies(model.y[kept], model.v[kept], model.X[kept], labels, terms), kept

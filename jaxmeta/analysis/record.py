"""The record of a fitted model: what tests, summaries, plots and predictions are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxmeta.analysis.applicable import check_estimator, form_of
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.options import Terms
from jaxmeta.analysis.inputs.own_penalty import step_through
from jaxmeta.analysis.pooling import with_tables
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.independent import Independent, OneVariance
from jaxmeta.data import Scale, Studies
from jaxmeta.data.table import number_repeats
from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.pooling import Pooling
from jaxmeta.inference.statistics import Statistic
from jaxmeta.models.contrast import Contrast, contrast_of
from jaxmeta.runtime.host import run_on_host
from jaxmeta.runtime.many import Many
from jaxmeta.runtime.single import Single
from jaxmeta.solvers.solution import Solution

Runner = TypeVar("Runner", Single, Many)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Runner]):
    """One data set or many, fitted by one estimator."""

    runner: Runner
    spec: Specification
    terms: tuple[str, ...]
    factors: Mapping[str, Sequence[int]]
    _refits: dict[str, Runner] = field(default_factory=dict, kw_only=True)

    @property
    def model(self) -> Any:
        return self.runner.model

    @property
    def estimator(self) -> Estimator:
        return self.runner.bound.estimator

    @property
    def solution(self) -> Solution:
        return self.runner.solution

    @property
    def component_values(self) -> np.ndarray:
        """As they are reported, along a last axis."""
        psi = np.array(self.solution.psi)
        return self.runner.run(kernels.reported) if self.model.psi_shape else psi[..., None]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each coefficient, and then of each component."""
        return self.model.bounds()

    @property
    def parameters(self) -> tuple[str, ...]:
        """All that can be tested."""
        return self.terms + tuple(self.spec.names) * self.model.has_free_components

    def positions(self, terms: Terms | None) -> list[int]:
        """Among `parameters`. By default, and from the end, they are those of the coefficients."""
        p = len(self.terms)
        if terms is None:
            return list(range(p))
        groups = {name: [p + j for j in places] for name, places in self.spec.factors.items()}
        groups |= {name: [j] for j, name in enumerate(self.parameters[p:], p)}
        return options.positions_of(terms, self.terms, groups | dict(self.factors))

    def contrast(self, positions: Sequence[int]) -> Contrast:
        p = len(self.terms)
        return contrast_of(positions, p if max(positions) < p else len(self.parameters))

    def statistic(self, name: str | None, tested: int = 1) -> tuple[str, Statistic]:
        """The named statistic or the default, if it applies to this fit."""
        name, chosen = options.statistic_for(name, self.estimator, tested)
        form_of(name, self.spec)
        return name, chosen

    def by(self, estimator: Estimator) -> Self:
        """The same data under another estimator."""
        self._refits[self.estimator.name] = self.runner
        if estimator.name not in self._refits:
            check_estimator(estimator, self.spec)
            self._refits[estimator.name] = self._refit(estimator)
        return replace(self, runner=self._refits[estimator.name])

    def basis_of(self, statistic: str | None) -> Self:
        """The fit that this statistic rests on."""
        return self.by(self.statistic(statistic)[1].basis_after(self.estimator))

    def _refit(self, estimator: Estimator) -> Runner:
        return self.runner.refit(estimator)


def fault_in(batch: Fitted[Many], row: int, least_df: int | None = None) -> str | None:
    """What is wrong with a row's data, or with the model on the studies that it has."""
    least_df = batch.estimator.least_df if least_df is None else least_df
    return batch.spec.fault_in(batch.runner.rows.row(row), batch.terms, least_df)


@dataclass(frozen=True, eq=False)
class OneFit(Fitted[Single]):
    """One data set, with a label for each of its rows."""

    labels: tuple[str, ...]

    def _refit(self, estimator: Estimator) -> Single:
        return succeeded(self.runner.refit(estimator), self.spec)

    @property
    def tau2(self) -> float:
        return float(self.solution.tau2)

    @cached_property
    def components(self) -> pd.Series:
        index = pd.Index(self.spec.names, name="component")
        return pd.Series(self.component_values, index, name="estimate")

    @cached_property
    def beta(self) -> pd.Series:
        index = pd.Index(self.terms, name="term")
        return pd.Series(np.array(self.solution.beta), index, name="estimate")

    @cached_property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(np.array(self.solution.cov), self.beta.index, self.beta.index)

    @cached_property
    def se(self) -> pd.Series:
        return pd.Series(standard_errors(self.solution), self.beta.index, name="se")

    @cached_property
    def clusters(self) -> pd.Categorical:
        """Each row's study. Independent ones are each their own, in the data's order."""
        if self.spec.clusters is not None:
            return self.spec.clusters
        return pd.Categorical.from_codes(
            np.arange(len(self.labels)), number_repeats(list(self.labels))
        )

    @property
    def counts(self) -> str:
        """Such as "13 studies", or "100 effects from 17 studies"."""
        return self.spec.counts(len(self.labels))

    @property
    def is_mean_only(self) -> bool:
        return False

    @property
    def term_scale(self) -> Scale:
        return Scale("parameter", "parameter")

    def column(self, name: str) -> pd.Series:
        raise InputError(f"There is no column {name!r}: these studies came from arrays.")

    def credited(self, table: pd.DataFrame, statistic: str | None) -> pd.DataFrame:
        """The table, marked with the fit that it rests on, and visibly so if that is another."""
        basis = self.statistic(statistic)[1].basis_after(self.estimator)
        table.attrs["method"] = basis.name
        return table.rename_axis(
            columns=None if basis.name == self.estimator.name else f"{basis.title} fit"
        )


@dataclass(frozen=True, eq=False)
class Analysis(OneFit):
    """One meta-analysis of effects with known variances."""

    studies: Studies

    @classmethod
    def of(cls, studies: Studies, estimator: Estimator, spec: Specification) -> Self:
        """For another design pass the same `spec`, and for some rows its `subset`."""
        estimator = with_tables(estimator, studies)
        check_estimator(estimator, spec)
        spec.check_identified(studies.X)
        runner = succeeded(Single(spec.model_of(studies), estimator), spec)
        return cls(runner, spec, studies.terms, studies.factors, studies.labels, studies)

    def by(self, estimator: Estimator) -> Self:
        if (
            estimator is not self.estimator
            and isinstance(estimator, Pooling)
            and isinstance(self.spec, OneVariance)
        ):
            return self.of(self.studies, estimator, Independent())  # it ignores the likelihood
        return super().by(estimator)

    @property
    def is_mean_only(self) -> bool:
        return len(self.terms) == 1 and bool((self.studies.X == 1).all())

    @property
    def term_scale(self) -> Scale:
        """exp turns a slope into a ratio of ratios; the other transforms suit only a mean."""
        scale = self.studies.scale
        return scale if scale.back is np.exp or self.is_mean_only else Scale(scale.name, scale.name)

    @property
    def means_without_null(self) -> list[str]:
        """On a scale such as a proportion's, the terms that move with a shift of every effect."""
        if self.studies.scale.has_null:
            return []
        X = self.studies.X / np.abs(self.studies.X).max(axis=0)
        shifts = np.linalg.lstsq(X, np.ones(len(X)))[0]
        return np.compress(np.abs(shifts) > 1e-6, self.terms).tolist()

    @property
    def has_clusters(self) -> bool:
        """Whether in the model, or only for a robust test."""
        return getattr(self.model, "clusters", None) is not None

    @property
    def robust_count(self) -> int:
        """How many clusters were named for a robust test alone."""
        is_robust = self.has_clusters and self.spec.clusters is None
        return len(np.unique(self.model.clusters.index)) if is_robust else 0

    @property
    def counts(self) -> str:
        count = self.robust_count
        return f"{len(self.labels):,} effects in {count:,} clusters" if count else super().counts

    @property
    def study_df(self) -> int:
        """The studies, less the coefficients that only a comparison of studies can estimate."""
        absent = len(self.labels) - int(run_on_host(lambda: self.model.present.sum()))
        studies = self.robust_count or len(self.clusters.categories)
        return studies - absent - self.spec.study_level_columns(self.studies.X)

    def column(self, name: str) -> pd.Series:
        return self.studies.column(name)

    def study_table(self) -> pd.DataFrame:
        """Each study's effect, variance, fitted value and weight in percent."""
        studies = self.studies
        w = self.runner.run(kernels.weights)[: len(studies.y)]
        columns = {
            "effect": studies.y,
            "variance": studies.v,
            "fitted": studies.X @ np.asarray(self.solution.beta),
            "weight": 100 * w / w.sum(),
        }
        if self.spec.clusters is not None:
            columns["cluster"] = np.asarray(self.clusters)
        return pd.DataFrame(columns, pd.Index(studies.labels, name="study"))


def standard_errors(solution: Solution) -> np.ndarray:
    """NaN for a parameter at a bound, which has none."""
    errors = np.sqrt(np.diagonal(solution.cov, axis1=-2, axis2=-1))
    return errors if errors.all() else np.where(errors == 0, np.nan, errors)


def succeeded(runner: Single, spec: Specification) -> Single:
    converged = runner.solution.converged
    if runner.traced.own and jax.config.values["jax_disable_jit"]:
        step_through(runner.model, runner.bound.estimator.penalty, runner.solution)
    spec.check_penalty(runner.padded, runner.traced, failed=not converged)
    if not converged:
        raise InputError(spec.why_no_maximum(runner.padded, runner.traced))
    return runner

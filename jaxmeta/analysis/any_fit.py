"""What can be asked of a fit of any model: of one data set, and of a batch."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxmeta.analysis import curves, diagnostics, pure, sensitivity, testing
from jaxmeta.analysis.contrasts import Contrasts, Weights, contrasts
from jaxmeta.analysis.criteria import Anova, anova, criteria, is_restricted
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices, Terms
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Fitted, OneFit, fault_in, standard_errors
from jaxmeta.analysis.results import Intervals, TestResult
from jaxmeta.analysis.robust_clusters import clustered
from jaxmeta.analysis.specification.keywords import numbered
from jaxmeta.errors import InputError
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.runtime.many import Many
from jaxmeta.solvers.solution import Solution

Record = TypeVar("Record", bound=Fitted)
One = TypeVar("One", bound=OneFit)


class AnyFit(Generic[Record]):
    def __init__(self, record: Record) -> None:
        self._record = record
        self.terms = record.terms
        self.method = record.estimator.name

    def test(
        self,
        terms: Terms,
        null: ArrayLike = 0.0,
        statistic: str | None = None,
        alternative: str = "two-sided",
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        cluster: Any = None,
    ) -> TestResult:
        """Test that coefficients equal `null`.

        Args:
            terms: A name, a position, a factor's name, or a list of them. With plain arrays, a
                column of ones is `Intercept` and column j is `xj`.
            null: One value, or one for each coefficient.
            statistic: "plr", "lr", "wald", "t", "t-contain", "knapp-hartung", "bartlett",
                "skovgaard", "robust", or one that simulates: "double-resampling", "calibrated" or
                "exact". The default is "plr" after a likelihood fit and "wald" otherwise.
            alternative: "two-sided", "greater" or "less".
            draws: The number of data sets, for a statistic that simulates.
            seed: The seed of those draws.
            cluster: A column's name, or labels, for a robust test after a fit of independent
                effects.

        Returns:
            The statistic and its p-value. For a batch, each number is an array.

        Examples:
            >>> meat = jm.fit_table(jm.example("meat"), "log_rr", "variance", "processed")
            >>> round(meat.test("processed", alternative="greater").pvalue, 3)
            0.066
        """
        record, statistic = clustered(self._record, cluster, statistic)
        choices = Choices(statistic=statistic, alternative=alternative, draws=draws, seed=seed)
        return testing.test(record, terms, null, choices)


class SingleFit(AnyFit[One]):
    def __init__(self, record: One) -> None:
        super().__init__(record)
        self.objective = float(record.solution.value)
        self.cov, self.se = record.cov.copy(), record.se.copy()

    def confint(
        self,
        level: float = 0.95,
        statistic: str | None = None,
        *,
        terms: Terms | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Confidence limits: the null values that `test` does not reject.

        If those are not one interval, the limits are the outer ends and a warning says so. The
        other arguments are as for `test`.

        Args:
            level: The confidence level, between 0 and 1.
            terms: The terms to give limits for; by default every coefficient.

        Returns:
            `lower` and `upper` by term. A statistic that simulates adds their Monte Carlo errors,
                `lower_error` and `upper_error`.

        Examples:
            >>> fit.confint(statistic="wald").loc["Intercept"].round(4).to_dict()
            {'lower': -1.0669, 'upper': -0.3622}
        """
        record, statistic = clustered(self._record, cluster, statistic)
        found = testing.intervals(record, terms, Choices(level, statistic, draws=draws, seed=seed))
        for term in np.compress(found.gap, found.terms):
            warn(f"The confidence set for {term} has a gap; the limits are its outer ends.")
        simulates = self._record.statistic(statistic)[1].simulates
        names = ["lower", "upper", *(["lower_error", "upper_error"] if simulates else [])]
        columns = {name: getattr(found, name) for name in names}
        return pd.DataFrame(columns, pd.Index(found.terms, name="term"))

    def profile(
        self,
        term: str | int,
        values: ArrayLike | None = None,
        statistic: str | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The profile curve of a term or of a component.

        For "plr" the statistic is twice the fall of the profile penalized log-likelihood from its
        maximum. The other arguments are as for `test`.

        Args:
            term: One coefficient, "tau2", or a name in `components`.
            values: Where to evaluate the curve. The default spans the 99.5% interval, or twice the
                95% one if that is less.

        Returns:
            The `statistic` and `pvalue` at each `value`.

        Examples:
            >>> fit.profile("tau2", [0.0]).statistic.round(2).item()
            118.05
        """
        choices = Choices(statistic=statistic, draws=draws, seed=seed)
        return curves.profile(self._record, term, values, choices)

    def region(
        self, terms: Terms, level: float = 0.95, statistic: str | None = None, *, points: int = 72
    ) -> pd.DataFrame:
        """The outer boundary of the joint confidence region for two terms.

        The other arguments are as for `confint`.

        Args:
            terms: The two coefficients.
            points: The number of points around the boundary.

        Returns:
            A row for each point, and a column for each term.

        Examples:
            >>> regression.region(["Intercept", "ablat"], statistic="wald").max().round(3).to_dict()
            {'Intercept': 0.861, 'ablat': -0.011}
        """
        return curves.region(self._record, terms, Choices(level, statistic), points)

    def contrasts(
        self,
        weights: Weights,
        null: ArrayLike = 0.0,
        statistic: str | None = None,
        alternative: str = "two-sided",
        *,
        level: float = 0.95,
        adjust: str = "none",
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        cluster: Any = None,
    ) -> Contrasts:
        """Estimate and test weighted sums of the coefficients.

        The other arguments are as for `test` and `confint`.

        Args:
            weights: A dict by term, or a number for each term. For several contrasts, a list of
                those or a DataFrame whose index names them.
            null: One value, or one for each contrast.
            adjust: "none", "holm", "bonferroni" or "fdr" (Benjamini–Hochberg), for
                `adjusted_pvalue`. Only Bonferroni's widens the intervals.

        Returns:
            Each contrast in `.table`, and the test of them all in `.test`.

        Examples:
            >>> regression.contrasts({"Intercept": 1, "ablat": 50}).table.estimate.round(3).item()
            -1.204
        """
        record, statistic = clustered(self._record, cluster, statistic)
        choices = Choices(level, statistic, alternative, draws, seed)
        return contrasts(record, weights, null, adjust, choices)

    def criteria(self) -> pd.Series:
        """The log-likelihood and information criteria, with metafor's constants.

        After "mpl" they are those of the restricted likelihood, and so compare only fits with the
        same moderators. Otherwise they are those of the likelihood at the estimates.

        Returns:
            `parameters`, `loglik`, `aic`, `bic` and `aicc`.

        Examples:
            >>> fit.criteria()[["loglik", "aic", "bic"]].round(2).tolist()
            [-12.2, 28.4, 29.37]
        """
        return criteria(self._record, is_restricted(self._record))

    def anova(self, other: "SingleFit") -> Anova:
        """Compare this fit with another of the same data.

        Args:
            other: A fit of the same effects and sampling covariances by the same method, "ml" or
                "mpl"; "fe" goes with either. Under "mpl" it must have the same moderators.

        Returns:
            The criteria of both, and the likelihood ratio test. That is NaN if the moderators are
                not nested, or the parameters are equally many.

        Examples:
            >>> round(fit.anova(jm.fit_table(bcg, measure="RR", method="fe")).statistic, 2)
            118.05
        """
        if not isinstance(other, SingleFit):
            raise InputError(
                f"anova takes another fit of one data set, not {type(other).__name__}."
            )
        return anova(self._record, other._record)

    def leave_one_out(self, level: float = 0.95, statistic: str | None = None) -> pd.DataFrame:
        """The fit without each study, or each cluster, in turn.

        The arguments are as for `confint`. A statistic that simulates takes the default draws and
        seed, and p-values are two-sided.

        Returns:
            A row for each study and term, with `k`, `estimate`, `se`, `lower`, `upper`, `pvalue`,
                and for a `Fit` `tau2`, `i2` and `q`. A subset that cannot be fitted has NaN, and
                `note` says why.

        Examples:
            >>> fit.leave_one_out().estimate.head(2).round(4).tolist()
            [-0.7071, -0.654]
        """
        return sensitivity.leave_one_out(self._record, Choices(level, statistic))

    def cumulative(
        self,
        order: str | ArrayLike | None = None,
        level: float = 0.95,
        statistic: str | None = None,
    ) -> pd.DataFrame:
        """The fit as each study is added.

        The other arguments are as for `leave_one_out`.

        Args:
            order: A column's name, or values, to sort the studies by. The default is their order.

        Returns:
            The columns of `leave_one_out`, by the study last added and the term.

        Examples:
            >>> fit.cumulative("year").estimate.iloc[1:3].round(3).tolist()
            [-1.325, -0.972]
        """
        return sensitivity.cumulative(self._record, order, Choices(level, statistic))

    def first_order_bias(self) -> pd.Series:
        """The bias of order 1/K that this fit's penalty leaves, b + F⁻¹∇penalty, at the fit.

        Returns:
            The bias of each parameter.

        Examples:
            >>> ml = jm.fit([-2, 0, 2], [1, 1, 1], method="ml")
            >>> print(ml.first_order_bias()["tau2"].round(4))  # −(v + τ̂²)/K
            -0.8889
        """
        return diagnostics.first_order_bias(self._record)

    def solve(self, *data: ArrayLike, penalty: PenaltyFunction | None = None) -> Solution:
        """The same model fitted to other data, as a pure function for `jit`, `vmap` and `grad`.

        Call it under `jax.enable_x64(True)`.

        Args:
            *data: Arrays to take the place of the first of the fit's own, with the same shapes: y,
                v and X, or y and the covariates.
            penalty: A penalty to take the place of the fit's.

        Returns:
            As from `core.solve`, with every component in `.psi`.

        Examples:
            >>> with jax.enable_x64(True):
            ...     print(jm.fit([-2, 0, 2], [1, 1, 1]).solve(jnp.array([-3, 0, 3])).tau2.round(4))
            8.0
        """
        return pure.solve(self._record, data, penalty)


class ManyFits(AnyFit[Fitted[Many]]):
    def __init__(
        self, record: Fitted[Many], index: pd.Index | None = None, studies: pd.Index | None = None
    ) -> None:
        super().__init__(record)
        self._index = pd.RangeIndex(len(record.runner.rows)) if index is None else index
        self._studies = studies
        solution = record.solution
        # Later tests start from these arrays.
        for array in jax.tree.leaves(solution):
            array.setflags(write=False)
        self.cov: Float[np.ndarray, "N p p"] = np.asarray(solution.cov)
        self.se: Float[np.ndarray, "N p"] = standard_errors(solution)
        self.converged: Bool[np.ndarray, " N"] = np.asarray(solution.converged)

    def confint(
        self,
        level: float = 0.95,
        statistic: str | None = None,
        *,
        terms: Terms | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        cluster: Any = None,
    ) -> Intervals:
        """Confidence limits for each data set, by inverting `test`.

        The arguments are as for `Fit.confint`.

        Returns:
            `.lower` and `.upper`, of shape (N, terms), with their gaps and errors.

        Examples:
            >>> batch.confint(statistic="wald").upper.round(3).tolist()
            [[2.263], [3.132]]
        """
        record, statistic = clustered(self._record, cluster, statistic)
        return testing.intervals(record, terms, Choices(level, statistic, draws=draws, seed=seed))

    def to_frame(
        self,
        level: float | None = None,
        statistic: str | None = None,
        alternative: str = "two-sided",
        *,
        terms: Terms | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A table by row and term, with each estimate and its test against 0.

        The estimates are those of the fit that the statistic rests on, named in `attrs["method"]`.
        The other arguments are as for `test` and `confint`.

        Args:
            level: Adds `lower`, `upper` and `gap` at this level. Limits cost many tests each.

        Returns:
            `estimate`, `se`, `statistic`, `pvalue`, `log_pvalue`, any `tau2`, and `converged`.

        Examples:
            >>> batch.to_frame(statistic="wald").statistic.round(4).tolist()
            [0.0, 12.0]
        """
        record, positions = self._record, self._record.positions(terms)
        if max(positions) >= len(self.terms):
            raise InputError("to_frame is for coefficients. For components, use test and confint.")
        name = record.statistic(statistic)[0]
        choices = Choices(0.95 if level is None else level, name, alternative, draws, seed)
        basis = record.basis_of(name)
        columns = {
            "estimate": np.asarray(basis.solution.beta)[:, positions],
            "se": testing.standard_errors(basis, choices)[:, positions],
        }
        if level is not None:
            limits = testing.intervals(record, positions, choices)
            columns |= {"lower": limits.lower, "upper": limits.upper, "gap": limits.gap}
        tests = testing.against_zero(record, positions, choices)
        for column in ("statistic", "pvalue", "log_pvalue"):
            columns[column] = np.column_stack([getattr(test, column) for test in tests])
        if record.statistic(name)[1].needs_clusters:
            columns["one_cluster"] = np.column_stack([test.one_cluster for test in tests])
        if record.model.d:
            columns["tau2"] = np.repeat(basis.solution.tau2, len(positions))
        columns["converged"] = np.repeat(basis.solution.converged, len(positions))
        names = pd.Index([self.terms[j] for j in positions], name="term")
        rows = self._index.to_flat_index().rename(self._index.name or "row")
        index = pd.MultiIndex.from_product([rows, names])
        table = pd.DataFrame({column: array.ravel() for column, array in columns.items()}, index)
        table.attrs["method"] = basis.estimator.name
        return table

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str | Integral) and not isinstance(key, bool):
            return self._fit_of(int(self._positions([key])[0]))
        chosen = key if isinstance(key, slice) else self._positions(key)
        if not len(index := self._index[chosen]):
            raise InputError("No row is selected, and a batch needs at least one.")
        runner = self._record.runner.subset(chosen)
        return type(self)(replace(self._record, runner=runner, _refits={}), index, self._studies)

    def _positions(self, key: Any) -> Int[np.ndarray, " n"]:
        """Whole numbers are positions, and text is labels."""
        if isinstance(key, pd.Series) and key.dtype == bool:
            labels = key.index.get_level_values(0)  # as in a column of `to_frame`
            if not labels.equals(self._index) and set(labels) == set(self._index):
                raise InputError("The mask must have each row once, in the batch's order.")
        keys = np.asarray(key)
        if (
            keys.ndim != 1
            or isinstance(key, tuple)
            or (keys.dtype.kind not in "biuUO" and len(keys))
        ):
            raise InputError(
                f"Choose rows by position, label, slice, mask or list, not by {key!r:.60}."
            )
        if keys.dtype.kind == "b" and len(keys) != len(self):
            raise InputError(f"The mask has {len(keys):,} values for {len(self):,} rows.")
        if keys.dtype.kind in "biu":
            return np.arange(len(self))[keys]
        positions, absent = self._index.get_indexer_non_unique(pd.Index(keys))
        if len(absent):
            raise KeyError(f"No row has the label {str(keys[absent[0]])!r}.")
        if len(positions) > len(keys):
            raise InputError("Several rows have the same label. Choose them by position.")
        return positions

    def _fit_of(self, row: int) -> SingleFit:
        record = self._record
        value = record.runner.subset(slice(row, row + 1)).solution.value[0]
        if fault := fault_in(record, row, least_df=1):
            raise InputError(f"Row {row} has no fit of its own. {fault}")
        labels = (
            numbered(record.runner.rows.k) if self._studies is None else map(str, self._studies)
        )
        fit = self._alone(row, tuple(labels))
        if record.estimator.own and not np.isclose(fit.objective, value):
            raise InputError(
                f"Row {row} now fits differently: a value that the penalty reads may have changed. "
                "Fit again, or bind the value with functools.partial."
            )
        return fit

    def _alone(self, row: int, labels: tuple[str, ...]) -> SingleFit:
        raise NotImplementedError

    def _report_failures(self) -> None:
        if not self.converged.all():
            first = int(self.converged.argmin())
            cause = sensitivity.why_not_fitted(self._record, first)
            warn(
                f"{(~self.converged).sum():,} of {len(self):,} rows could not be fitted: they have "
                f"NaN, converged=False. Row {first}: {cause}"
            )

    def __len__(self) -> int:
        return len(self.converged)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self):,} data sets, {self.converged.sum():,} converged; "
            f"method {self.method}; terms {', '.join(self.terms)}>"
        )

"""Fit one meta-analysis, from arrays or from a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxmeta.analysis.dependence.asking import Asked
from jaxmeta.analysis.diagnostics import vetted
from jaxmeta.analysis.fit import Fit
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import check_alignment
from jaxmeta.analysis.inputs.counts import Counts
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.pooling import with_count_notes
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.aggregation import aggregated
from jaxmeta.analysis.specification import keywords
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.data import Studies
from jaxmeta.data.notes import Topic
from jaxmeta.errors import DependenceWarning, InputError
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.pooling import Pooling
from jaxmeta.models.penalties.signature import PenaltyFunction


def fit(
    y: ArrayLike | Counts,
    v: ArrayLike | None = None,
    X: ArrayLike | None = None,
    method: str = "mpl",
    *,
    penalty: PenaltyFunction | None = None,
    solver: str | None = None,
    cluster: ArrayLike | None = None,
    rho: float | Mapping[str, float] | None = None,
    random: str | Sequence[str] | None = None,
    structure: str | Sequence[str] | None = None,
    covariance: Any = None,
    correlation: Mapping[str, pd.DataFrame] | None = None,
    groups: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
    scale: ArrayLike | None = None,
    aggregate: bool = False,
) -> Fit:
    """Fit yᵢ ~ N(xᵢᵀβ, vᵢ + τ²).

    Args:
        y, v: each study's effect and its sampling variance. With `covariance`, v may be None.
            For a likelihood for counts, y is `Counts` and there is no v.
        X: the whole design matrix, intercept included. None is an intercept alone.
        method: "mpl" (or "reml"), "ml", "median", "boundary-avoiding", "dl", "pm", "sj", "he"
            or "fe"; for counts also "mh" (Mantel–Haenszel) or "peto".
        penalty: in place of `method`, a JAX function `f(tau2, v, X)` or `f(tau2, v, X, beta)` to
            add to the log-likelihood.
        solver: "profile", "autodiff" or "alternating". The default is the model's fastest.
        cluster: each effect's study, for a three-level model.
        rho, random, structure, covariance, correlation, aggregate: as for `fit_table`.
        groups: the labels that `random` names, with one for each effect.
        scale: the whole design matrix for log τ², in a location-scale model.

    >>> round(fit([-2, 0, 2], [1, 1, 1]).tau2, 6)
    3.0
    """
    estimator = options.estimator_for(method, penalty, solver)
    check_alignment(y=y, v=v, cluster=cluster, groups=groups, scale=scale)
    asked = Asked(cluster, rho, random, structure, covariance, correlation)  # type: ignore[arg-type]
    studies, spec = keywords.from_arrays(y, v, X, asked, groups, scale)
    is_pooled = isinstance(y, Counts) and isinstance(estimator, Pooling)
    return _fitted(studies, Independent() if is_pooled else spec, estimator, aggregate)


def fit_table(
    source: Any,
    effect: str | None = None,
    variance: str | None = None,
    moderators: str | Sequence[str] | None = None,
    method: str = "mpl",
    *,
    penalty: PenaltyFunction | None = None,
    solver: str | None = None,
    se: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    ci_level: float = 0.95,
    ratio: bool = False,
    logged: bool = False,
    measure: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    from_medians: bool = False,
    label: str | None = None,
    where: Mapping[str, Any] | Sequence[str] | str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    cluster: str | None = None,
    rho: float | Mapping[str, float] | None = None,
    random: str | Sequence[str] | None = None,
    structure: str | Sequence[str] | None = None,
    covariance: Any = None,
    correlation: Mapping[str, pd.DataFrame] | None = None,
    scale: str | Sequence[str] | None = None,
    aggregate: bool = False,
    likelihood: str = "normal",
) -> Fit:
    """Fit a table with a row for each study: a DataFrame or a file.

    Args:
        source: a DataFrame, or a text, xlsx, xls, ods, Stata, SPSS or Parquet file.
        effect: the column of effects. metafor's and meta's names are found unasked.
        variance, se, lower, upper: the columns that give each effect's precision, as a variance,
            a standard error or a confidence interval at `ci_level`.
        ratio: the effects and limits are ratios, to be analysed as logarithms.
        logged: they are logarithms of ratios already, to be shown transformed back.
        measure, columns: compute the effects from raw summaries, under metafor's names for them,
            such as OR, SMD, ZCOR or PLO. docs/effect-measures.md lists them all.
        likelihood: "counts" models the events themselves, for OR, IRR, PLO or IRLN.
        from_medians: estimate missing means and SDs from medians with quartiles or ranges.
        moderators: the right side of a formula, or column names.
        scale: the moderators of log τ², written in the same way: a location-scale model.
        label: the column that names the studies.
        where: the rows to use, such as {"Outcome": "Pain"}. A list allows any of its values.
        method, penalty, solver: as for `fit`.
        cluster: the column of studies, where a study may have several effects: a three-level model.
        rho: the correlation of the sampling errors within a study. {"study": 0.5} names the
            grouping, and adds no variance for it.
        random: other groupings: "district/school" is nested, ["article", "species"] crossed, and
            "outcome | trial" has several outcomes. metafor's and lme4's spellings work too.
        structure: the covariance of those outcomes: "UN" (the default), "CS", "DIAG" or "HCS";
            over time "AR", "HAR" or "CAR"; or "GEN" for random slopes.
        covariance: the known sampling covariance, as a matrix or a list of blocks, with a row for
            each row of the table. Or a dict that says how to build it, such as
            {"cluster": "study", "time": "month", "phi": 0.8}: see docs/dependent-effects.md.
        correlation: for a grouping's name, the known correlation matrix of its levels.
        aggregate: combine each cluster's effects into one, under `rho` or `covariance`, and fit
            those as independent studies.
        sheet, encoding, delimiter, decimal, header_row: settle how an ambiguous file is read.

    >>> from jaxmeta import example
    >>> round(fit_table(example("meat"), "log_rr", "variance", "processed").tau2, 4)
    0.0118
    """
    estimator = options.estimator_for(method, penalty, solver)
    if not isinstance(cluster, str | None):
        raise InputError(
            "cluster must be a column's name. Add the labels to the table, or use fit."
        )
    asked = Asked(cluster, rho, random, structure, covariance, correlation)
    studies, spec = keywords.from_table(
        source,
        asked,
        likelihood,
        effect=effect,
        variance=variance,
        se=se,
        lower=lower,
        upper=upper,
        ci_level=ci_level,
        ratio=ratio,
        logged=logged,
        measure=measure,
        columns=columns,
        from_medians=from_medians,
        moderators=moderators,
        label=label,
        where=where,
        scale=scale,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
    )
    return _fitted(studies, spec, estimator, aggregate)


def _fitted(studies: Studies, spec: Specification, estimator: Estimator, aggregate: bool) -> Fit:
    if aggregate:
        studies, spec = aggregated(studies, spec), Independent()
    elif isinstance(spec, Independent):
        studies = with_count_notes(studies, estimator)
    analysis = Analysis.of(studies, estimator, spec)
    for note in studies.notes:
        if note.topic == Topic.DEPENDENCE:
            warn(note.text, DependenceWarning)
    return Fit(vetted(analysis))

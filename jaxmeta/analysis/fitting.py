"""Fit one meta-analysis, from arrays or from a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxmeta.analysis.diagnostics import vetted
from jaxmeta.analysis.fit import Fit
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.counts import Counts
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.pooling import with_count_notes
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.aggregation import aggregated
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.analysis.specification.keywords import Keywords, from_arrays, from_table
from jaxmeta.data import Studies
from jaxmeta.data.notes import Topic
from jaxmeta.errors import DependenceWarning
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

    `rho`, `random`, `structure`, `covariance`, `correlation` and `aggregate` are as for
    `fit_table`.

    Args:
        y: Each study's effect, or `Counts` for a likelihood for counts.
        v: Their sampling variances. Leave it out with `Counts`; with `covariance` it may be None.
        X: The whole design matrix, intercept included. None is an intercept alone.
        method: "mpl" (or "reml"), "ml", "median", "boundary-avoiding", "dl", "pm", "sj", "he" or
            "fe"; for counts also "mh" (Mantel–Haenszel) or "peto".
        penalty: In place of `method`, a JAX function `f(tau2, v, X)` or `f(tau2, v, X, beta)` to
            add to the log-likelihood.
        solver: "profile", "autodiff" or "alternating". The default is the model's fastest.
        cluster: Each effect's study, for a three-level model.
        groups: The labels that `random` names, with one for each effect.
        scale: The whole design matrix for log τ², in a location-scale model.

    Returns:
        The estimates, in float64 whatever JAX's settings, with methods for all further analyses.

    Examples:
        >>> jm.fit([1, 3, 5], [1, 1, 1])
        <Fit: mpl, K = 3; tau2 = 3; Intercept = 3>
    """
    estimator = options.estimator_for(method, penalty, solver)
    model = Keywords(cluster, rho, random, structure, covariance, correlation, groups, scale)
    studies, spec = from_arrays(y, v, X, model)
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

    `method`, `penalty` and `solver` are as for `fit`.

    Args:
        source: A DataFrame, or a text, xlsx, xls, ods, Stata, SPSS or Parquet file.
        effect: The column of effects. metafor's and meta's names are found unasked.
        variance: The column of their sampling variances.
        moderators: The right side of a formula, or column names.
        se: The column of standard errors, in the place of `variance`.
        lower: The column of lower confidence limits, in the place of `variance`.
        upper: That of the upper limits.
        ci_level: The level of those limits.
        ratio: The effects and limits are ratios, to be analysed as logarithms.
        logged: They are logarithms of ratios already, to be shown transformed back.
        measure: The effect to compute from raw summaries, under metafor's name for it, such as
            "OR", "SMD", "ZCOR" or "PLO".
        columns: The columns of those summaries, as a dict by role or a list with group 1 first.
        from_medians: Estimate missing means and SDs from medians with quartiles or ranges.
        label: The column that names the studies.
        where: The rows to use, such as `{"Outcome": "Pain"}`. A list allows any of its values.
        sheet: A workbook's sheet, by name or counted from 1.
        encoding: A text file's encoding. This and the next three are detected unless given.
        delimiter: The character between its cells.
        decimal: The decimal mark, "." or ",".
        header_row: The row of column names, counted from 1.
        cluster: The column of studies, where a study may have several effects: a three-level model.
        rho: The correlation of the sampling errors within a study. `{"study": 0.5}` names the
            grouping, and adds no variance for it.
        random: Other groupings: "district/school" is nested, `["article", "species"]` crossed, and
            "outcome | trial" has several outcomes. metafor's and lme4's spellings work too.
        structure: The covariance of those outcomes: "UN" (the default), "CS", "DIAG" or "HCS"; over
            time "AR", "HAR" or "CAR"; or "GEN" for random slopes.
        covariance: The known sampling covariance, as a matrix or a list of blocks, with a row for
            each row of the table. Or a dict that says how to build it, such as
            `{"cluster": "study", "time": "month", "phi": 0.8}`.
        correlation: For a grouping's name, the known correlation matrix of its levels.
        scale: The moderators of log τ², written like `moderators`: a location-scale model.
        aggregate: Combine each cluster's effects into one, under `rho` or `covariance`, and fit
            those as independent studies.
        likelihood: "normal", or "counts" to model the events themselves, for OR, IRR, PLO or IRLN.

    Returns:
        The fit, with its studies and terms named from the table.

    Examples:
        >>> jm.fit_table(jm.example("bcg"), measure="RR")
        <Fit: mpl, K = 13; tau2 = 0.3132; Intercept = -0.7145>
    """
    estimator = options.estimator_for(method, penalty, solver)
    studies, spec = from_table(
        source,
        Keywords(cluster, rho, random, structure, covariance, correlation, scale=scale),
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

"""What each row of a forest plot holds, from the top."""

import re
from enum import Enum, auto
from math import nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.analysis.display import p_clause
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.prediction import predict, spanning
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.subgroups import Subgroups
from jaxmeta.data.numerals import is_number
from jaxmeta.report.drawing.subject import predicts_spread


class Kind(Enum):
    TEXT = auto()
    STUDY = auto()
    GROUP = auto()
    MEAN = auto()
    PREDICTION = auto()


class Row(NamedTuple):
    label: str = ""
    kind: Kind = Kind.TEXT
    interval: tuple[float, float, float] = (nan, nan, nan)  # the estimate, then its limits
    study: int | None = None  # its position in the fit
    heads: bool = False  # whether it is the heading of the rows below it
    bold: bool = False
    indent: int = 0


def forest_rows(
    fit: Analysis, studies: pd.DataFrame, choices: Choices, groups: Subgroups | None, named: bool
) -> list[Row]:
    order = (
        np.arange(len(studies)) if named else np.argsort(studies.effect.to_numpy(), kind="stable")
    )
    if groups is None:
        return [*_studies(fit, studies, order, named, 0), *_overall(fit, choices, named)]
    rows = []
    has_own_tau2 = groups.tau2 == "separate" and predicts_spread(groups._fit, groups.test.name)
    for code, level in enumerate(groups.table.itertuples()):
        members = order[groups._groups.codes[order] == code]
        spread = f"τ² = {level.tau2:.3g}, " if has_own_tau2 else ""
        label = f"Group mean ({spread}I² = {level.i2:.0f}%)"
        rows += [
            Row(f"{groups.by}: {level.Index}", heads=True, bold=True),
            *_studies(fit, studies, members, named, 1),
            Row(
                "Group mean" if level.k == 1 else label,
                Kind.GROUP,
                (level.estimate, level.lower, level.upper),
                indent=1,
            ),
            *[Row()] * named,
        ]
    difference = Row(f"Difference between groups: {p_clause(groups.test.pvalue)}")
    return [*rows, *_overall(fit, choices, False), difference]


def _studies(
    fit: Analysis, studies: pd.DataFrame, order: np.ndarray, named: bool, indent: int
) -> list[Row]:
    """Dependent effects stay together, below their study's name."""
    intervals, labels = studies[["effect", "lower", "upper"]].to_numpy(), studies.index.tolist()
    if fit.spec.clusters is None:
        return [Row(labels[i], Kind.STUDY, tuple(intervals[i]), i, indent=indent) for i in order]
    clusters = studies.iloc[order].assign(place=order).groupby("cluster", sort=False)
    rows, name, effects = [], fit.spec.cluster_name, _effect_names(fit)
    for cluster, own in clusters if named else sorted(clusters, key=lambda c: c[1].effect.mean()):
        if named:
            heading = f"{name} {cluster}" if is_number(cluster) else cluster
            rows.append(Row(heading, heads=True, bold=not indent, indent=indent))
        for i in own.place:
            rows.append(Row(effects[i], Kind.STUDY, tuple(intervals[i]), i, indent=indent + 1))
    return rows


def _effect_names(fit: Analysis) -> list[str]:
    """Its outcome if it has one, or else its label, without what the heading already says."""
    return fit.spec.row_names or [
        f"Effect {repeat[1] or 1}"
        if (repeat := re.fullmatch(rf"{re.escape(study)}(?: #(\d+))?", label))
        else label
        for label, study in zip(fit.studies.labels, fit.clusters, strict=True)
    ]


def _overall(fit: Analysis, choices: Choices, after_a_gap: bool) -> list[Row]:
    if not fit.is_mean_only:
        return []
    found, mean = spanning(predict(fit, None, choices)), fit.beta.iloc[0]
    limits = found.lower.iloc[0], found.upper.iloc[0]
    rows = [Row("Mean effect", Kind.MEAN, (mean, *limits), bold=True)]
    if predicts_spread(fit, choices.statistic):
        for new in found.itertuples():  # one, unless the variance depends on a moderator
            label = "Prediction interval" if len(found) == 1 else f"Prediction: {new.Index}"
            spread = mean, new.prediction_lower, new.prediction_upper
            rows.append(Row(label, Kind.PREDICTION, spread))
    return [*[Row()] * after_a_gap, *rows]

"""Fit a network from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxmeta.analysis.fit import Fit
from jaxmeta.analysis.inputs.checks import check_fittable
from jaxmeta.analysis.inputs.options import estimator_for
from jaxmeta.analysis.messages import some, warn
from jaxmeta.analysis.record import Analysis
from jaxmeta.data import Note, Topic
from jaxmeta.inference.estimators import FE
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.network.model import network_of
from jaxmeta.network.reading import read_trials
from jaxmeta.network.results import Network

TOO_FEW = (
    "There are too few studies to estimate τ², since each contrast is needed for a coefficient. A "
    "common effect was fitted, whose intervals allow for no heterogeneity."
)


def fit_network(
    source: Any,
    measure: str | None = None,
    reference: Any = None,
    *,
    study: str | None = None,
    treatment: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    moderators: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    method: str = "mpl",
    penalty: PenaltyFunction | None = None,
    effect: str | None = None,
    variance: str | None = None,
    se: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    ci_level: float = 0.95,
    ratio: bool = False,
    logged: bool = False,
    where: Mapping[str, Any] | Sequence[str] | str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
) -> Network:
    """Compare several treatments, with one between-study variance τ² for every comparison.

    The other arguments are as for `fit_table`.

    Args:
        source: A DataFrame or a file. It has a row for each arm; or for each study, with numbered
            columns such as treatment1, n1, treatment2, n2; or for each contrast of treat1 with
            treat2.
        measure: "OR", "RR", "RD", "IRR", "MD", "SMD" or "ROM". Without it, the effects are given.
        reference: The treatment to compare the others with; by default the one in most studies.
        study: The column of studies.
        treatment: The column of treatments. Numbered columns are named without their numbers.
        columns: The columns of an arm's summaries, named in the same way.
        moderators: Those of the studies. Each treatment has its own slopes.
        at: The moderators' values at which to compare treatments; by default their means.

    Returns:
        The fitted network.

    Examples:
        >>> jm.fit_network(jm.example("smoking"), "OR")
        <Network: 4 treatments in 24 studies; mpl, tau2 = 0.4502>
    """
    estimator = estimator_for(method, penalty)
    given = {"effect": effect, "variance": variance, "se": se, "lower": lower, "upper": upper}
    trials, arms = read_trials(
        source,
        measure=measure,
        study=study,
        treatment=treatment,
        columns=columns,
        moderators=moderators,
        where=where,
        reported={role: name for role, name in given.items() if name is not None},
        ci_level=ci_level,
        ratio=ratio,
        logged=logged,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
    )
    if arms.left_out:
        warn(f"Left out: {some([f'{label} ({reason})' for label, reason in arms.left_out])}.")
    studies, spec, layout = network_of(trials, arms, reference, at)
    check_fittable(studies, least_df=0)
    if len(studies.y) == len(studies.terms):
        warn(TOO_FEW)
        estimator = replace(FE, least_df=0)
        studies = replace(studies, notes=(*studies.notes, Note(Topic.INFERENCE, TOO_FEW)))
    return Network(Fit(Analysis.of(studies, estimator, spec)), layout)

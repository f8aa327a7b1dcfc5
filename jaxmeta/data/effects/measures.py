"""The effect measures that can be computed from raw summaries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmeta.data.effects import formulas, summaries
from jaxmeta.data.effects.result import Effects
from jaxmeta.data.effects.roles import Roles, assign_roles
from jaxmeta.data.messages import option
from jaxmeta.data.names import name_key
from jaxmeta.data.numeric import numbers
from jaxmeta.data.scales import Scale, expit
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError


class SummaryKind(NamedTuple):
    roles: Roles
    read: Callable[[Table, dict[str, str]], summaries.Summary]


class Measure(NamedTuple):
    kind: SummaryKind
    formula: Callable[..., tuple[np.ndarray, np.ndarray]]
    scale: Scale
    aliases: tuple[str, ...] = ()  # beside the two names of the scale


_TWO_BY_TWO = SummaryKind(
    Roles(
        ("events1", "nonevents1", "events2", "nonevents2"), {"nonevents1": "n1", "nonevents2": "n2"}
    ),
    summaries.two_by_two,
)
_MEANS = SummaryKind(Roles(("mean1", "sd1", "n1", "mean2", "sd2", "n2")), summaries.means)
_CORRELATION = SummaryKind(Roles(("r", "n")), summaries.correlation)
_PROPORTION = SummaryKind(Roles(("events", "n"), {"n": "nonevents"}), summaries.proportion)


def _untransformed(name: str) -> Scale:
    return Scale(name, name)


MEASURES = {
    "OR": Measure(
        _TWO_BY_TWO,
        formulas.log_odds_ratio,
        Scale("log odds ratio", "odds ratio", np.exp),
        ("log OR",),
    ),
    "RR": Measure(
        _TWO_BY_TWO,
        formulas.log_risk_ratio,
        Scale("log risk ratio", "risk ratio", np.exp),
        ("log RR", "relative risk"),
    ),
    "RD": Measure(_TWO_BY_TWO, formulas.risk_difference, _untransformed("risk difference")),
    "MD": Measure(_MEANS, formulas.mean_difference, _untransformed("mean difference"), ("WMD",)),
    "SMD": Measure(
        _MEANS,
        formulas.hedges_g,
        _untransformed("Hedges' g"),
        ("g", "Hedges", "standardized mean difference", "standardised mean difference"),
    ),
    "ZCOR": Measure(
        _CORRELATION,
        formulas.fisher_z,
        Scale("Fisher's z", "correlation", np.tanh),
        ("z", "Fisher z"),
    ),
    "PLO": Measure(
        _PROPORTION,
        formulas.logit_proportion,
        Scale("logit proportion", "proportion", expit),
        ("logit", "PLOGIT"),
    ),
}


def find_measure(name: str) -> Measure:
    def key(text: str) -> str:
        return name_key(text).replace("'", "").replace("’", "")

    for code, measure in MEASURES.items():
        names = (code, measure.scale.name, measure.scale.natural_name, *measure.aliases)
        if key(name) in map(key, names):
            return measure
    choices = ", ".join(f"{code} ({measure.scale.name})" for code, measure in MEASURES.items())
    raise InputError(f"{option('measure')} is {name!r}. Choose from {choices}.")


def computed_effects(table: Table, measure: Measure, given: dict[str, str] | list[str]) -> Effects:
    columns = assign_roles(table, measure.kind.roles, given)
    summary = measure.kind.read(table, columns)
    y, v = measure.formula(*summary.arguments)
    inputs = {column: numbers(table, column) for column in columns.values()}
    return Effects(y, v, measure.scale, inputs, summary.remarks)

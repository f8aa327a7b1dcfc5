"""The effect measures. Each is one entry: what it reads, its formula, its scale and its limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.data.effects import formulas as f
from jaxmeta.data.effects import summaries as read
from jaxmeta.data.effects.formulas import change, difference
from jaxmeta.data.effects.roles import QUANTILES, STATISTICS, Roles, of_kind
from jaxmeta.data.effects.summaries import Summary, above, enough_to_standardize, means_of_one_sign
from jaxmeta.data.messages import option
from jaxmeta.data.names import name_key
from jaxmeta.data.scales import DOUBLE_ARCSINE, Scale, capped_exp, expit, squared_sine
from jaxmeta.errors import InputError


class _Kind(NamedTuple):
    """What a study reports."""

    roles: Roles
    read: Callable[[Summary], None]
    cells: str = ""  # the counts that the correction for a zero adds to

    def but(self, **roles: Any) -> _Kind:
        return self._replace(roles=replace(self.roles, **roles))


class Measure(NamedTuple):
    kind: _Kind
    formula: f.Formula
    scale: Scale
    aliases: tuple[str, ...] = ()  # beside the two names of the scale
    needs: tuple[Callable[[Summary], None], ...] = ()  # each refuses what the formula cannot take
    corrects_zeros: bool = False  # 0.5 is added to the counts of a study with a zero cell


_SE = {"sd1": "se1", "sd2": "se2"}
_TOTALS = {"nonevents1": "n1", "nonevents2": "n2"}
_TWO_BY_TWO = _Kind(
    Roles(("events1", "nonevents1", "events2", "nonevents2"), _TOTALS),
    read.two_proportions,
    "all four cells of the 2×2 table",
)
_PROPORTION = _Kind(
    Roles(("events", "n"), {"n": "nonevents"}), read.proportion, "the events and the non-events"
)
_RATES = _Kind(
    Roles(("events1", "time1", "events2", "time2")), read.two_rates, "the events of both groups"
)
_RATE = _Kind(Roles(("events", "time")), read.rate, "the events")
_O_MINUS_E = _Kind(Roles(("oe", "variance")), read.observed_minus_expected)
_MEANS = _Kind(Roles(("mean1", "sd1", "n1", "mean2", "sd2", "n2"), _SE), read.two_means)
_PAIRED = _Kind(Roles(("mean1", "sd1", "mean2", "sd2", "r", "n"), _SE), read.paired_means)
_MEAN = _Kind(Roles(("mean", "sd", "n"), {"sd": "se"}), read.mean)
_CORRELATION = _Kind(Roles(("r", "n")), read.correlation)

_NO_LOG = "is not positive, so it has no logarithm."
_SEVERAL = above(1, "is too few: this measure needs more than 1 in each group.", "n1", "n2")
_VARYING = above(0, _NO_LOG, "sd1", "sd2")


# `dependent` says that a study's variance is computed from its effect.
def _raw(name: str, has_null: bool = True, dependent: bool = True) -> Scale:
    return Scale(name, name, None, has_null, dependent)


def _log_of(name: str, has_null: bool = True, dependent: bool = True) -> Scale:
    return Scale(f"log {name}", name, np.exp, has_null, dependent)


def _proportion(name: str, back: Callable[..., np.ndarray], dependent: bool = True) -> Scale:
    return Scale(f"{name} proportion", "proportion", back, False, dependent)


def _corrected(kind: _Kind, formula: f.Formula, scale: Scale, *aliases: str) -> Measure:
    return Measure(kind, formula, scale, aliases, corrects_zeros=True)


# A name that several scales share, such as "proportion", means the first of them.
MEASURES = {
    "OR": _corrected(_TWO_BY_TWO, difference(f.logit), _log_of("odds ratio"), "log OR"),
    "RR": _corrected(
        _TWO_BY_TWO, difference(f.log_proportion), _log_of("risk ratio"), "log RR", "relative risk"
    ),
    "RD": _corrected(_TWO_BY_TWO, difference(f.proportion), _raw("risk difference")),
    "AS": Measure(
        _TWO_BY_TWO, difference(f.arcsine), _raw("arcsine difference", dependent=False), ("ASD",)
    ),
    "PETO": _corrected(
        _TWO_BY_TWO, f.peto, _log_of("Peto odds ratio"), "Peto OR", "Peto's odds ratio"
    ),
    "OE": Measure(
        _O_MINUS_E,
        f.one_step,
        _log_of("hazard or odds ratio", dependent=False),
        ("O-E and variance",),
    ),
    "IRR": _corrected(
        _RATES, difference(f.log_rate), _log_of("incidence rate ratio"), "rate ratio"
    ),
    "IRD": _corrected(
        _RATES, difference(f.rate), _raw("incidence rate difference"), "rate difference"
    ),
    "MD": Measure(_MEANS, difference(f.mean), _raw("mean difference", dependent=False), ("WMD",)),
    "SMD": Measure(
        _MEANS.but(others=STATISTICS),
        f.hedges_g,
        _raw("Hedges' g"),
        ("g", "Hedges", "standardized mean difference", "standardised mean difference"),
        needs=(enough_to_standardize,),
    ),
    "SMDH": Measure(
        _MEANS,
        f.unequal_g,
        _raw("heteroscedastic standardized difference"),
        needs=(_SEVERAL, enough_to_standardize),
    ),
    "ROM": Measure(
        _MEANS,
        difference(f.log_mean),
        _log_of("response ratio"),
        ("ratio of means",),
        needs=(means_of_one_sign,),
    ),
    "VR": Measure(
        _MEANS.but(unused=("mean1", "mean2")),
        difference(f.log_sd),
        _log_of("variability ratio", dependent=False),
        ("lnVR",),
        needs=(_SEVERAL, _VARYING),
    ),
    "CVR": Measure(
        _MEANS,
        difference(f.log_cv),
        _log_of("coefficient of variation ratio"),
        ("lnCVR",),
        needs=(_SEVERAL, _VARYING, above(0, _NO_LOG, "mean1", "mean2")),
    ),
    "MC": Measure(_PAIRED, change(f.mean), _raw("mean change", dependent=False)),
    "SMCC": Measure(
        _PAIRED.but(others=STATISTICS),
        f.change_g,
        _raw("mean change in SDs of change"),
        needs=(enough_to_standardize,),
    ),
    "SMCR": Measure(
        _PAIRED.but(unused=("sd2",)),
        f.raw_score_g,
        _raw("mean change in raw-score SDs"),
        needs=(enough_to_standardize, above(0, "is zero, so it cannot be the unit.", "sd1")),
    ),
    "ROMC": Measure(
        _PAIRED, change(f.log_mean), _log_of("ratio of paired means"), needs=(means_of_one_sign,)
    ),
    "ZCOR": Measure(
        _CORRELATION,
        f.fisher_z,
        Scale("Fisher's z", "correlation", np.tanh),
        ("z", "Fisher z"),
        needs=(above(3, "is too few: Fisher's z needs more than 3 subjects.", "n"),),
    ),
    "COR": Measure(
        _CORRELATION,
        f.correlation,
        _raw("raw correlation"),
        needs=(above(2, "is too few: a correlation needs more than 2 subjects.", "n"),),
    ),
    "PLO": _corrected(_PROPORTION, f.logit, _proportion("logit", expit), "logit", "PLOGIT"),
    "PLN": _corrected(_PROPORTION, f.log_proportion, _proportion("log", capped_exp)),
    "PR": _corrected(_PROPORTION, f.proportion, _raw("raw proportion", has_null=False), "PRAW"),
    "PAS": Measure(
        _PROPORTION, f.arcsine, _proportion("arcsine", squared_sine, dependent=False), ("arcsine",)
    ),
    "PFT": Measure(
        _PROPORTION, f.freeman_tukey, DOUBLE_ARCSINE, ("Freeman-Tukey", "double arcsine")
    ),
    "IRLN": _corrected(_RATE, f.log_rate, _log_of("incidence rate", has_null=False)),
    "IR": _corrected(_RATE, f.rate, _raw("raw incidence rate", has_null=False)),
    "MN": Measure(_MEAN, f.mean, _raw("mean", has_null=False, dependent=False), ("MRAW",)),
    "MNLN": Measure(
        _MEAN, f.log_mean, _log_of("mean", has_null=False), needs=(above(0, _NO_LOG, "mean"),)
    ),
}


def find_measure(name: str, from_medians: bool = False) -> Measure:
    def key(text: str) -> str:
        return name_key(text).replace("'", "").replace("’", "")

    for code, measure in MEASURES.items():
        names = (code, measure.scale.name, measure.scale.natural_name, *measure.aliases)
        if key(name) in map(key, names):
            return _with_medians(measure) if from_medians else measure
    choices = ", ".join(f"{code} ({measure.scale.name})" for code, measure in MEASURES.items())
    raise InputError(f"{option('measure')} is {name!r}. Choose from {choices}.")


def code_of(scale: Scale) -> str | None:
    """The measure whose effects are on this scale."""
    return next((code for code, measure in MEASURES.items() if measure.scale == scale), None)


def _with_medians(measure: Measure) -> Measure:
    roles = measure.kind.roles
    means = of_kind(roles.order, "mean")
    if not means:
        raise InputError(
            f"{option('from_medians')} estimates means, but this measure takes {roles}."
        )
    quantiles = (mean.replace("mean", kind) for mean in means for kind in QUANTILES)
    return measure._replace(kind=measure.kind.but(others=(*roles.others, *quantiles)))

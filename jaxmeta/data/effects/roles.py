"""The roles of columns in a raw summary, and the names that they usually have."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from jaxmeta.data.names import name_key

# The other names of each role: metafor's first, then meta's, the BCG file's and RevMan 5's.
_ALIASES = {
    "events1": ("ai", "event.e", "x1i", "tpos", "events.e", "event1"),
    "nonevents1": ("bi", "tneg"),
    "n1": ("n1i", "n.e", "total1", "total.e"),
    "events2": ("ci", "event.c", "x2i", "cpos", "events.c", "event2"),
    "nonevents2": ("di", "cneg"),
    "n2": ("n2i", "n.c", "total2", "total.c"),
    "mean1": ("m1i", "mean.e", "m1"),
    "sd1": ("sd1i", "sd.e"),
    "mean2": ("m2i", "mean.c", "m2"),
    "sd2": ("sd2i", "sd.c"),
    "time1": ("t1i", "time.e"),
    "time2": ("t2i", "time.c"),
    "time": ("ti",),
    "r": ("ri", "cor", "correlation"),
    "events": ("xi", "event"),
    "nonevents": ("mi",),
    "n": ("ni", "total"),
    "mean": ("mi",),
    "sd": ("sdi",),
    "variance": ("V",),
    "d": ("di", "Cohen's d", "Cohen d", "Cohens d"),
    "t": ("ti", "t value", "t statistic", "t stat", "tval"),
    "F": ("fi", "F value", "F statistic", "F stat", "Fval"),
    "p": ("pi", "p value", "pval"),
}
# What can give a standardized difference where a study has no means or no SDs.
STATISTICS = ("d", "t", "F", "p", "sign")
# What can give a mean and an SD. A column of `iqr` or `range` holds both ends, as in 2–7.
FIVE_NUMBERS = ("min", "lower_quartile", "median", "upper_quartile", "max")
ENDS = {"iqr": ("lower_quartile", "upper_quartile"), "range": ("min", "max")}
QUANTILES = (*FIVE_NUMBERS, *ENDS)
_QUANTILE_WORDS = {
    "min": ("minimum",),
    "lower_quartile": ("q1", "p25"),
    "median": ("med", "median (IQR)", "median [IQR]", "median (range)", "median [range]"),
    "upper_quartile": ("q3", "p75"),
    "max": ("maximum",),
    "iqr": ("quartiles",),
    "range": (),
}
_SUFFIXES = {"": ("",), "1": ("_1", ".e", ".g1"), "2": ("_2", ".c", ".g2")}
_ALIASES |= {
    kind + group: tuple(word + end for word in (kind, *words) for end in ends)
    for kind, words in _QUANTILE_WORDS.items()
    for group, ends in _SUFFIXES.items()
}
_GROUPS = {"1": ("experimental", "treatment", "intervention"), "2": ("control", "placebo")}
_KINDS = {"events": ("events", "cases", "n/N"), "n": ("N", "total"), "mean": ("mean", "mean (SD)")}
_KINDS |= {kind: (kind, *words) for kind, words in _QUANTILE_WORDS.items()}
# metafor's names that are also everyday abbreviations: confidence interval, myocardial infarction.
_EVERYDAY = ("ai", "bi", "ci", "di", "mi")
_OF_ONE_GROUP = {
    "n": ("patients", "participants", "sample size"),
    "time": ("person-years", "patient-years", "person-time"),
}
# Textbooks write Ne, Me, Se for the experimental group and Nc, Mc, Sc for the controls.
_LETTERS = {"n": "N", "mean": "M", "sd": "S", "events": "E"}
_GROUP_LETTERS = {"1": "eti1", "2": "c2"}


@dataclass(frozen=True)
class Roles:
    """The columns that a measure takes.

    Attributes:
        order: the roles, as they are listed.
        stand_ins: what can take a role's place, such as a total for the non-events.
        unused: those of `order` that the formula can do without.
        others: further roles, which can give what a study lacks.
    """

    order: tuple[str, ...]
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    others: tuple[str, ...] = ()

    @property
    def all(self) -> tuple[str, ...]:
        return (*self.order, *self.stand_ins.values(), *self.others)

    @property
    def kinds(self) -> set[str]:
        return {kind_and_group(role)[0] for role in self.all}

    def alternatives(self, role: str) -> list[str]:
        """The roles that can fill the same place, such as sd1 and se1."""
        return next((list(pair) for pair in self.stand_ins.items() if role in pair), [role])

    def role_of(self, name: str) -> str | None:
        return next((r for r in self.all if name_key(name) in map(name_key, usual_names(r))), None)

    def is_meant(self, name: str, others: Iterable[str]) -> bool:
        """Whether a column of this usual name holds that role, given the `others` beside it.

        A two-letter name of metafor's can mean something else, as "CI" does. It counts beside
        another of metafor's names in the same case, or in lower case if it is no everyday word.
        """
        metafor = {n for role in self.all for n in _ALIASES.get(role, ()) if n.endswith("i")}
        if name_key(name) not in metafor or len(name_key(name)) > 2:
            return True
        alike = (other for other in others if other != name and other.islower() == name.islower())
        has_company = any(name_key(other) in metafor for other in alike)
        return has_company or (name.islower() and name not in _EVERYDAY)

    def __str__(self) -> str:
        return ", ".join(
            f"{role} (or {self.stand_ins[role]})" if role in self.stand_ins else role
            for role in self.order
        )


def kind_and_group(role: str) -> tuple[str, str]:
    kind = role.rstrip("12")
    return kind, role[len(kind) :]


def of_kind(roles: Iterable[str], *kinds: str) -> list[str]:
    """Such as n1 and n2 for "n"."""
    return [role for role in roles if kind_and_group(role)[0] in kinds]


def usual_names(role: str) -> tuple[str, ...]:
    return role, *_ALIASES.get(role, ())


def plain_names(role: str) -> tuple[str, ...]:
    """Names in everyday words, such as RevMan Web's "Experimental cases" and "Control N"."""
    kind, group = kind_and_group(role)
    if not group:
        return _OF_ONE_GROUP.get(role, ())
    pairs = [(arm, word) for arm in _GROUPS[group] for word in _KINDS.get(kind, (kind,))]
    return tuple(name for arm, word in pairs for name in (f"{arm} {word}", f"{word} {arm}"))


def short_names(role: str) -> tuple[str, ...]:
    """Such as Se and Sc. They can mean much else, so one counts only beside the other group's."""
    kind, group = kind_and_group(role)
    ends = _GROUP_LETTERS.get(group, "") if kind in _LETTERS else ""
    return tuple(_LETTERS[kind] + end for end in ends)


def all_names(role: str) -> tuple[str, ...]:
    return usual_names(role) + plain_names(role)

"""What the words in a column's name say about its content."""

import re

_NEGATIONS = frozenset({"non", "no", "not", "without", "un"})
_EVENTS = frozenset(
    {"event", "events", "case", "cases", "death", "deaths", "dead", "died", "positive", "pos"}
    | {"responders", "response", "responses", "success", "successes", "failure", "failures", "yes"}
)
_NONEVENTS = frozenset(
    {"nonevent", "nonevents", "noncase", "noncases", "nonresponders", "neg", "negative", "without"}
    | {"alive", "lived", "survived", "survivors", "free"}
)
_TOTALS = frozenset(
    {"n", "total", "totals", "tot", "size", "sample", "number", "num", "patients", "participants"}
    | {"subjects", "randomised", "randomized", "enrolled", "analysed", "analyzed", "pts"}
)
# In order of precedence: "SD of mean change" is an SD, and "Total events" are events.
_KINDS = {
    "sd": {"sd", "std", "stdev", "stddev", "deviation"},
    "se": {"se", "sem"},
    "mean": {"mean", "means", "avg", "average", "score"},
    "r": {"r", "cor", "corr", "correlation"},
    "variance": {"v", "var", "variance"},
    "oe": {"o", "oe"},
    "time": {"time", "years", "yrs", "months", "days", "py", "pys", "pyrs", "pyears"},
    "events": _EVENTS,
    "n": _TOTALS,
}
NOT_DEVIATIONS = frozenset({"iqr", "range", "ci", "mad", "var", "variance"})
_SHORT = {"n": "n", "m": "mean", "s": "sd"}
_RATIOS = {"hr", "or", "rr", "irr", "ahr", "aor", "shr", "smr", "sir", "dor", "ratio", "rom"}


def words(name: str) -> list[str]:
    """Those of "IG_nTotal2" are ig, n, total and 2."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    text = re.sub(r"(standard|std)[ ._]*err(or)?s?", "se", text)
    text = re.sub(r"randomi[a-z]*", "randomised", text)
    text = re.sub(r"\bno(\.| of\b)", "number ", text)
    text = re.sub(r"(?<![a-z])(n|sd|mean|events?|total)([etci])(?![a-z])", r"\1 \2", text)
    text = re.sub(
        r"(?<![a-z])n(?=tot|treat|cont|ctrl|exp)|(?<=[a-z])(?=total|size)|^tot(?!al)",
        r"\g<0> ",
        text,
    )
    return re.findall(r"[^\W\d_]+|\d+", text)


def kind_of(name: str, kinds: set[str]) -> str | None:
    """Which of `kinds`, the roles without their group's number, the name points to."""
    if re.fullmatch(r"[nms][etci]", name, re.IGNORECASE) and name != "SE":
        kind = _SHORT[name[0].lower()]  # Ne, Me, Se, Nc, Mc, Sc
        return kind if kind in kinds else None
    own = set(words(name))
    found = [kind for kind, known in _KINDS.items() if own & known]
    found += [kind for letter, kind in _SHORT.items() if letter in own]  # "N M" is the men's n
    return next((kind for kind in found if kind in kinds), None)


def rules_out(name: str, kind: str) -> bool:
    """Whether the name is that of a similar statistic: a median, a range, a percentage."""
    own = set(words(name))
    if kind == "events":  # "50% responders" and "n (%)" are counts
        return bool(re.search(r"(?<!\d)(?<!\d )%|percent", name.lower())) and not own & _TOTALS
    others = {"mean": {"median"}, "sd": NOT_DEVIATIONS}.get(kind, ())
    return not own.isdisjoint(others) and own.isdisjoint(_KINDS[kind] - {"score"})


def group_words(name: str) -> frozenset[str]:
    """The words that are left to name the group."""
    return frozenset(words(name)).difference(*_KINDS.values())


def is_total_of(name: str, other: str) -> bool:
    """Whether the name only adds a word like "total" to the other, or the other's says events."""
    own, others = set(words(name)), set(words(other))
    if not own & _TOTALS or (own - others) & (_EVENTS | {"with"}):
        return False
    if (others - own) & _EVENTS:
        return not is_negated(other, name)
    return own - _TOTALS <= others and not others & _TOTALS and not is_negated(other, name)


def count_kind(name: str, events_name: str) -> str | None:
    """ "n" or "nonevents" for the column beside the events, if its name says which."""
    own = words(name)
    if is_negated(name, events_name):
        return "nonevents"
    added = set(own).difference(words(events_name))
    if added & _EVENTS and not added & _TOTALS:
        return "nonevents"  # "n success" and "n failure"
    return "n" if _TOTALS.intersection(own) else None


def is_negated(name: str, events_name: str) -> bool:
    """Words that both names have, as in "Events non-smokers", name the group and do not count."""
    own, shared = words(name), words(events_name)
    if _NONEVENTS.intersection(own).difference(shared):
        return True
    return any(
        word in _NEGATIONS
        and own.count(word) > shared.count(word)
        and following not in _TOTALS
        and (following in (*_EVENTS, *shared) or not _TOTALS.intersection(own))
        for word, following in zip(own, [*own[1:], ""], strict=True)
    )


def says_log(name: str) -> bool:
    return bool(re.search(r"(?<![a-z])(log|ln)|(log|ln)(?![a-z])", " ".join(words(name))))


def says_ratio(name: str) -> bool:
    """Such as "HR", "adjusted OR" or "Relative risk", but not "log HR" or "HR change"."""
    is_difference = {"change", "difference", "diff", "md", "bpm"}.intersection(words(name))
    if is_difference or says_log(name) or re.search(r"\w or \w", name):
        return False
    return bool(_RATIOS.intersection(words(name))) or "relative risk" in " ".join(words(name))

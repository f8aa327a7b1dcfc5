"""Deciding which columns hold the reported effects and their precision."""

import re

from jaxmeta.data.effects import joined, wording
from jaxmeta.data.effects.assignment import note_guesses
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.names import name_key
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

USUAL_NAMES = {
    "effect": ("yi", "TE", "effect", "Effect Estimate", "GIV Mean"),
    "variance": ("vi", "variance"),
    "se": ("sei", "seTE", "se"),
    "lower": ("ci.lb", "lower", "CI start"),
    "upper": ("ci.ub", "upper", "CI end"),
}
_PRECISIONS = (("variance",), ("se",), ("lower", "upper"))
_STANDARD_PAIRS = ({"yi", "vi"}, {"yi", "sei"}, {"te", "sete"})
_INTERVAL_NAME = re.compile(r"\(?(\d+ ?% ?)?(C\.?I\.?|confidence interval)( ?\d+ ?%?)?\)?", re.I)


def reported_columns(
    table: Table, given: dict[str, str], ratio: bool, has_variances: bool = False
) -> dict[str, str]:
    """The column of the effect and of one precision. `given` has those that the user named."""
    asked = _precisions_in(given)
    if len(asked) > 1:
        raise InputError(
            f"{option(asked[0][0])} and {option(asked[1][0])} both give the precision. Use one."
        )
    named = {role: table.find(name) for role, name in given.items()}
    effect = named.get("effect") or _usual_effect(table, ratio)
    known = named | _split_effect(table, effect, named)
    if "lower" in named or "upper" in named:
        known |= _split_interval(
            table, {known[role] for role in ("lower", "upper") if role in known}
        )

    precision = _precision(table, known, ratio)
    if not precision:
        precision = _split_interval(table, set(filter(_INTERVAL_NAME.fullmatch, table.names)))
        known |= precision  # the split has its own note, so these are not listed as guesses
    columns = {"effect": known["effect"], **precision}
    if not precision and not has_variances:
        raise InputError(
            f"Give the effects' precision with {option('variance')}, {option('se')}, or "
            f"{option('lower')} and {option('upper')}. The columns are {listed(table.names, 15)}."
        )
    if len(set(columns.values())) < len(columns):
        raise InputError(f"One column stands for two of {listed(columns)}. Give each its own.")
    guessed = {role: name for role, name in columns.items() if role not in known}
    guessed = ({} if "effect" in given else {"effect": effect}) | guessed
    sources = {name_key(table.joined.get(name, name)) for name in columns.values()}
    if not any(sources <= pair for pair in _STANDARD_PAIRS):
        note_guesses(table, guessed)
    if variance := _variance_of_o_minus_e(table):
        used = "was used as asked" if variance in columns.values() else "was not used"
        table.note(
            f"Column {quoted(variance)} {used}. Beside O − E it is the variance of that, not of "
            f"the effect; {option('measure')} OE computes effects from the two."
        )
    return columns


def _precisions_in(columns: dict[str, str]) -> list[tuple[str, ...]]:
    return [roles for roles in _PRECISIONS if not columns.keys().isdisjoint(roles)]


def _usual_effect(table: Table, ratio: bool) -> str:
    effect = table.first_of(USUAL_NAMES["effect"])
    if effect is None:
        raise InputError(
            f"Name the column of effects with {option('effect')}, or compute them from raw "
            f"summaries with {option('measure')}. The columns are {listed(table.names, 15)}."
        )
    if table.first_of(["yi"]) and table.first_of(["TE"]):
        raise InputError(f"Both 'yi' and 'TE' could be the effect. Choose with {option('effect')}.")
    if ratio and name_key(effect) == "givmean":  # it holds the log; "Mean" has the ratio
        return table.first_of(["Mean"]) or effect
    return effect


def _variance_of_o_minus_e(table: Table) -> str | None:
    return table.first_of(["variance"]) if table.first_of(["O-E"]) else None


def _precision(table: Table, known: dict[str, str], ratio: bool) -> dict[str, str]:
    def column(role: str) -> str | None:
        # RevMan Web has the effects in two forms, each with its own precision.
        own = ["GIV SE"] * (role == "se" and name_key(known["effect"]) == "givmean")
        found = known.get(role) or table.first_of([*own, *USUAL_NAMES[role]])
        return None if role not in known and found == _variance_of_o_minus_e(table) else found

    asked = _precisions_in(known)
    # Beside a ratio, an interval is the one precision whose scale is not in doubt.
    for roles in asked or (_PRECISIONS[::-1] if ratio else _PRECISIONS):
        found = {role: name for role in roles if (name := column(role))}
        if len(found) == len(roles):
            return found
    if asked:
        raise InputError(f"An interval needs both {option('lower')} and {option('upper')}.")
    return {}


def _split_interval(table: Table, candidates: set[str]) -> dict[str, str]:
    """The limits, if there is one candidate and it holds intervals."""
    if len(candidates) != 1:
        return {}
    (column,) = candidates
    shape = joined.shape_of(table, column, (joined.interval, joined.estimate_and_interval))
    if shape is None:
        return {}
    roles = ["lower", "upper"] if shape is joined.interval else ["estimate", "lower", "upper"]
    parts = joined.split_column(table, column, shape, roles)
    return {role: parts[role] for role in ("lower", "upper")}


def _split_effect(table: Table, column: str, named: dict[str, str]) -> dict[str, str]:
    """The effect, and its precision if the cells hold one and no other column was named for it."""
    shapes = [joined.spread, joined.estimate_and_interval]
    # "3 (1,5)" has either shape, so the heading decides.
    shape = joined.shape_of(
        table, column, shapes[::-1] if "ci" in wording.words(column) else shapes
    )
    if shape is None:
        return {"effect": column}
    if any(own != column for role, own in named.items() if role != "effect"):
        return joined.split_column(table, column, shape, ["effect"])
    said = set(wording.words(joined.described(table, column)))
    if shape is joined.spread:
        roles = ["variance" if "variance" in named or said & {"var", "variance"} else "se"]
        meant, keyword = "a standard error", "se"
        against = set() if said & {"se", "sem"} else said & {"sd", "deviation", "ci", "p", "n", "t"}
    else:
        roles, meant, keyword = ["lower", "upper"], "a confidence interval", "lower"
        against = said & {"iqr", "range"}
    if against and named.keys() <= {"effect"}:
        raise InputError(
            f"Column {quoted(column)} says {quoted(min(against).upper())}, so what follows each "
            f"effect may not be {meant}. If it is, name the column in {option(keyword)} too; if "
            f"not, name the column that has the precision, or use {option('measure')}."
        )
    return joined.split_column(table, column, shape, ["effect", *roles])

"""Giving roles to columns that were only listed. Their names count for more than their order."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from jaxmeta.data.effects import wording
from jaxmeta.data.effects.packed import roles_held
from jaxmeta.data.effects.roles import Roles, kind_and_group
from jaxmeta.data.messages import option, quoted
from jaxmeta.data.names import name_key
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError


class _Slot(NamedTuple):
    """A listed column, or one of the numbers in its cells."""

    name: str
    kind: str | None  # a role without its group's number, if the name or the cells point to one
    is_certain: bool
    group: frozenset[str]  # what the name says of the group


def roles_of_list(table: Table, roles: Roles, names: list[str]) -> dict[str, str]:
    """The name listed for each role. A column of joined cells has several."""
    names = _rejoined(table, names)
    by_name = {roles.role_of(name): name for name in names}
    if len(by_name) == len(names) and by_name.keys() & roles.others and None not in by_name:
        return {name: name for name in names}  # such as t, n1, n2, which have no order
    roles = replace(roles, others=())
    slots = [slot for name in names for slot in _slots(table, roles, name, names)]
    if len(slots) == len(roles.order) - len(roles.unused):
        roles = replace(roles, order=tuple(r for r in roles.order if r not in roles.unused))
    if len(slots) != len(roles.order):
        raise InputError(
            f"{option('columns')} lists {len(names)} columns"
            + (f" with {len(slots)} values" if len(slots) != len(names) else "")
            + f", but this measure takes {len(roles.order)}: {roles}."
        )
    groups, order = {"": slots}, list(roles.order)
    if roles.order[-1].endswith("2"):
        groups = _two_groups(slots, roles)
        order = [kind_and_group(role)[0] for role in order[: len(slots) // 2]]
    elif roles.order[0].endswith("1"):  # two measurements, which share r and n
        groups = {"": _numbered(slots)}
    if "nonevents" in roles.kinds:
        pairs = [_events_first(*own) for own in groups.values()]
        kinds = [_count_kind(*pair) for pair in pairs]
        # A name that says neither total nor non-events is read as the other group's is.
        usual = next(filter(None, kinds), order[1])
        placings = [{"events": a, k or usual: b} for (a, b), k in zip(pairs, kinds, strict=True)]
    else:
        placings = [_by_kind(own, order, roles) for own in groups.values()]
    named = {}
    for group, placed in zip(groups, placings, strict=True):
        for kind, slot in placed.items():
            if slot.is_certain and slot.kind != kind:
                raise _misplaced(slot, kind + group, roles)
            if not slot.is_certain and wording.rules_out(slot.name, kind_and_group(kind)[0]):
                raise InputError(
                    f"{option('columns')} has {quoted(slot.name)} in the place of {kind + group}, "
                    "but its name says that it holds another statistic. Convert it or, if it is "
                    "what you mean, write role=column."
                )
            named[kind + group] = slot.name
    if list(named.values()) != names or any(roles.role_of(n) != r for r, n in named.items()):
        reading = ", ".join(f"{role} = {quoted(name)}" for role, name in named.items())
        table.note(f"The listed columns were read as {reading}.")
    return named


def _rejoined(table: Table, pieces: list[str]) -> list[str]:
    """A list that was split at commas has also split names such as "Placebo, n/N"."""
    keys, names = set(map(name_key, table.spellings)), []
    while pieces:
        lengths = range(len(pieces), 1, -1)
        n = next((n for n in lengths if name_key(",".join(pieces[:n])) in keys), 1)
        names.append(",".join(pieces[:n]).strip())
        pieces = pieces[n:]
    return names


def _slots(table: Table, roles: Roles, name: str, names: list[str]) -> list[_Slot]:
    if held := roles_held(table, table.find(name), roles.kinds):
        return [_Slot(name, kind, True, frozenset()) for kind in held[1]]
    if (usual := roles.role_of(name)) and roles.is_meant(name, names) and name != "Se":
        kind, number = kind_and_group(usual)
        return [_Slot(name, kind, True, frozenset(number))]
    return [_Slot(name, wording.kind_of(name, roles.kinds), False, wording.group_words(name))]


def _two_groups(slots: list[_Slot], roles: Roles) -> dict[str, list[_Slot]]:
    """One group follows the other, unless the names come in pairs, as in n1, n2, m1, m2."""
    half = len(slots) // 2
    kinds = [slot.kind for slot in slots]
    in_pairs = kinds[0::2] == kinds[1::2] and len(set(kinds)) == half
    if in_pairs and (half > 2 or {"n", "nonevents", "time"}.intersection(kinds)):
        first, second = slots[0::2], slots[1::2]
    else:
        first, second = slots[:half], slots[half:]
    own, others = ([slot.group for slot in group if slot.group] for group in (first, second))
    if len(own) == half and own != others and set(own) == set(others):
        raise _misplaced(next(s for s in first if s.group != own[0]), "group 1's", roles)
    return {"1": first, "2": second}


def _numbered(slots: list[_Slot]) -> list[_Slot]:
    """The first mean in the list is mean1, unless its name has a number; so too for the SDs."""
    seen: Counter[bool] = Counter()
    numbered = []
    for slot in slots:
        if slot.kind in ("mean", "sd", "se"):
            seen[slot.kind == "mean"] += 1
            own = min(slot.group) if slot.is_certain and slot.group else seen[slot.kind == "mean"]
            slot = slot._replace(kind=f"{slot.kind}{own}")
        numbered.append(slot)
    return numbered


def _by_kind(slots: list[_Slot], order: list[str], roles: Roles) -> dict[str, _Slot]:
    """A name that points to a role takes it; the others fill what is left, in order."""
    # A standard error takes the place of an SD, and keeps its own role there.
    places = [(slot.kind or "").replace("se", "sd") for slot in slots]
    taken = {place: i for i, place in enumerate(places) if place == order[i]}
    for i, place in enumerate(places):
        if place in order:
            taken.setdefault(place, i)
    moved = [i for place, i in taken.items() if place != order[i]]
    if moved and len(taken) < len(order) - 1:  # the order cannot be trusted for the others either
        raise _misplaced(slots[moved[0]], order[moved[0]], roles)
    left = (i for i in range(len(slots)) if i not in taken.values())
    chosen = {kind: slots[taken[kind] if kind in taken else next(left)] for kind in order}
    return {str(s.kind) if s.kind == k.replace("sd", "se") else k: s for k, s in chosen.items()}


def _events_first(first: _Slot, second: _Slot) -> tuple[_Slot, _Slot]:
    if first.is_certain or second.is_certain:
        swapped = first.kind != "events" if first.is_certain else second.kind == "events"
    else:
        swapped = wording.is_total_of(first.name, second.name)
    return (second, first) if swapped else (first, second)


def _count_kind(events: _Slot, other: _Slot) -> str | None:
    """The total or the non-events. A mix-up would give no error, only a wrong answer."""
    kind = other.kind if other.is_certain else wording.count_kind(other.name, events.name)
    return kind if kind in ("n", "nonevents") else None


def _misplaced(slot: _Slot, place: str, roles: Roles) -> InputError:
    return InputError(
        f"{option('columns')} has {quoted(slot.name)} in the place of {place}. "
        f"List them in the order {roles}, or write role=column."
    )

"""Deciding which column plays which role in a raw summary."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxmeta.data.effects.joined import split_column
from jaxmeta.data.effects.listing import roles_of_list
from jaxmeta.data.effects.packed import roles_held, split_quantiles
from jaxmeta.data.effects.roles import (
    ENDS,
    STATISTICS,
    Roles,
    all_names,
    kind_and_group,
    of_kind,
    plain_names,
    short_names,
    usual_names,
)
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.names import name_key
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError

Columns: TypeAlias = Mapping[str, str] | Sequence[str] | str | None

_ROLE = r" *[\w.\-]+ *"


def parse_columns(columns: Columns) -> dict[str, str] | list[str]:
    """A mapping or a list, also from the command line's "a,b" and "role=a,role=b"."""
    if isinstance(columns, Mapping):
        return dict(columns)
    entries = [columns] if isinstance(columns, str) else [str(entry) for entry in columns or ()]
    if len(entries) == 1:
        # A name may hold a comma, so among pairs only one before the next role separates.
        has_roles = re.match(rf"{_ROLE}=", entries[0])
        entries = re.split(rf",(?={_ROLE}=)" if has_roles else ",", entries[0])
    pairs = [entry.partition("=") for entry in entries]
    if not all(re.fullmatch(_ROLE, role) and sign for role, sign, _ in pairs):
        return entries
    named: dict[str, str] = {}
    for role, _, name in pairs:
        if named.setdefault(role, name) != name:
            raise InputError(
                f"{quoted(role)} in {option('columns')} is repeated, for "
                f"{listed([named[role], name])}. Give each role one column."
            )
    return named


def assign_roles(table: Table, roles: Roles, given: dict[str, str] | list[str]) -> dict[str, str]:
    """The column of each role. Those not `given` are looked for under their usual names."""
    named = roles_of_list(table, roles, given) if isinstance(given, list) else given
    columns = {}
    for name, column in named.items():
        role = roles.role_of(name)
        if role is None or role in columns:
            raise InputError(
                f"{quoted(name)} in {option('columns')} is {'repeated' if role else 'not a role'}. "
                f"This measure takes {roles}.{_other_ways(roles)}"
            )
        columns[role] = table.find(column)

    guessed: dict[str, str] = {}
    absent = []
    for role in roles.order:
        alternatives = roles.alternatives(role)
        if columns.keys().isdisjoint(alternatives):
            found = _by_usual_name(table, roles, alternatives)
            if not found:
                found = _by_plain_name(table, alternatives)
                guessed |= found
            if not found and role not in roles.unused:
                absent.append(role)
            columns |= found
        kind = kind_and_group(role)[0]
        if kind == "sd" and role in columns:
            columns.pop(roles.stand_ins[role], None)  # the standard error is not needed
        if kind in ("events", "mean") and role in columns:
            _split_joined(table, roles, role, columns)
    found = _other_columns(table, roles, columns, are_needed=bool(absent))
    columns, guessed = columns | found, guessed | found
    split_quantiles(table, columns)

    for role in absent:
        if not _has_another_source(role, columns):
            raise InputError(
                f"No column was found for {' or '.join(roles.alternatives(role))}. With "
                f"{option('columns')}, give {roles} as role=column.{_other_ways(roles)} "
                f"The columns are {listed(table.names, 15)}."
            )
    if len(set(columns.values())) < len(columns):
        raise InputError(f"One column has two roles. Give each its own with {option('columns')}.")
    note_guesses(table, guessed)
    return columns


def note_guesses(table: Table, guessed: dict[str, str]) -> None:
    if guessed:
        reading = ", ".join(f"{quoted(column)} as {role}" for role, column in guessed.items())
        table.note(f"Columns were taken by their names: {reading}.")


def overlooked(table: Table, roles: Roles, columns: dict[str, str]) -> str:
    """Advice on the unused columns that might give the effects which are missing, if any."""
    medians = [role.replace("mean", "median") for role in of_kind(roles.order, "mean")]
    keys = {name_key(name) for role in (*roles.others, *medians) for name in all_names(role)}
    used = {table.joined.get(column, column) for column in columns.values()}
    spare = [name for name in table.names if name_key(name) in keys - {"sign"} and name not in used]
    if not spare:
        return ""
    return f"Some studies lack a value, and {listed(spare)} went unused.{_other_ways(roles)}"


def _other_ways(roles: Roles) -> str:
    ways = ""
    if "t" in roles.others:
        ways += f" To use a study's d, t, F or p, name it in {option('columns')}, as in t=column."
    if quantiles := [role for role in roles.others if role not in STATISTICS]:
        ways += f" The roles for medians are {listed(quantiles, len(quantiles), str)}."
    elif "mean" in roles.kinds:
        ways += f" To estimate means from medians, set {option('from_medians')}."
    return ways


def _by_usual_name(table: Table, roles: Roles, alternatives: list[str]) -> dict[str, str]:
    found = {}
    for role in alternatives:
        candidates = (table.first_of([name]) for name in usual_names(role))
        if column := next((c for c in candidates if c and roles.is_meant(c, table.names)), None):
            found[role] = column
    return found


def _by_plain_name(table: Table, alternatives: list[str]) -> dict[str, str]:
    candidates = [(role, table.first_of(plain_names(role))) for role in alternatives]
    candidates += [(r, n) for r in alternatives for n in usual_names(r) if n in table.names]
    for role, column in candidates:
        if column:
            return {role: column}
    for role in alternatives:
        kind, group = kind_and_group(role)
        pair = {number: table.first_of(short_names(kind + number)) for number in "12"}
        if group and all(pair.values()):
            return {role: str(pair[group])}
    return {}


def _other_columns(
    table: Table, roles: Roles, columns: dict[str, str], are_needed: bool
) -> dict[str, str]:
    """The columns of `roles.others`. They `are_needed` if a role in `roles.order` has no column.

    Otherwise only metafor's names count for a statistic: "t" may be a time and "F" the women.
    """
    found: dict[str, str] = {}
    for role in [role for role in roles.others if role not in columns]:
        if are_needed or role not in STATISTICS:
            column = table.first_of(all_names(role))
        elif role == "sign":
            column = None if {*columns, *found}.isdisjoint(STATISTICS) else table.first_of([role])
        else:
            column = next((name for name in usual_names(role)[1:2] if name in table.names), None)
        if column and column not in columns.values():
            found[role] = column
    return found


def _has_another_source(role: str, columns: dict[str, str]) -> bool:
    kind, group = kind_and_group(role)
    has_ends = any({low + group, high + group} <= columns.keys() for low, high in ENDS.values())
    from_quantiles = {"sd": has_ends, "mean": has_ends and f"median{group}" in columns}
    has_statistic = not columns.keys().isdisjoint(set(STATISTICS) - {"sign"})
    return from_quantiles.get(kind, False) or (has_statistic and kind != "n")


def _split_joined(table: Table, roles: Roles, role: str, columns: dict[str, str]) -> None:
    """A joined column fills the roles after its first, but none that has a column of its own."""
    column, group = columns[role], kind_and_group(role)[1]
    held = roles_held(table, column, roles.kinds)
    if held is None:
        return
    shape, kinds = held
    parts = [kind + group for kind in kinds]
    if len(parts) > 1:
        # Naming the column for a stand-in too says what its second number is, as in se1=.
        named = (other for other in roles.alternatives(parts[1]) if columns.get(other) == column)
        parts[1] = next(named, parts[1])
    has_own = {other for other, own in columns.items() if own != column}
    for part, name in split_column(table, column, shape, parts).items():
        if has_own.isdisjoint(roles.alternatives(part)):
            columns[part] = name

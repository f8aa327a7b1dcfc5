"""Reading and checking each kind of raw summary: counts, rates, means and correlations."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxmeta.data.effects.roles import of_kind
from jaxmeta.data.messages import quoted
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.numeric import numbers
from jaxmeta.data.table import Column, Table


@dataclass
class Summary:
    """A table's raw summaries, as far as they have been read.

    Attributes:
        columns: the column of each role that has one.
        values: a formula's arguments in order, by role: totals and SDs, not their stand-ins.
        inputs, remarks: as in `Effects`.
    """

    table: Table
    columns: dict[str, str]
    values: dict[str, Column] = field(default_factory=dict)
    inputs: dict[str, Column] = field(default_factory=dict)
    remarks: dict[Note, np.ndarray] = field(default_factory=dict)

    def read(self, role: str, rows: np.ndarray | None = None, counts: bool = False) -> Column:
        """NaN if the role has no column. Cells outside `rows` are NaN too, and are not judged."""
        values = np.full(len(self.table), np.nan)
        if column := self.columns.get(role):
            if rows is None:
                values = numbers(self.table, column, counts=counts)
            elif rows.any():
                part = copy(self.table)
                part.keep(rows)
                values[rows] = numbers(part, column)
            self.inputs[column] = values
        return values

    def of_kind(self, kind: str) -> dict[str, Column]:
        return {role: self.values[role] for role in of_kind(self.values, kind)}

    def forbid(self, wrong: np.ndarray, role: str, problem: str) -> None:
        if wrong.any():
            column = self.columns.get(role) or self.columns[role.replace("sd", "se")]
            self.table.forbid(wrong, column, problem)

    def remark(self, topic: Topic, sentence: str, studies: np.ndarray) -> None:
        self.remarks[Note(topic, sentence)] = studies


def proportion(summary: Summary, group: str = "") -> None:
    roles = events_role, others_role, n_role = f"events{group}", f"nonevents{group}", f"n{group}"
    events, others, n = (_count(summary, role) for role in roles)
    names = [quoted(summary.columns.get(role)) for role in roles]
    if others_role in summary.columns:  # the total is then only a check
        wrong = np.abs(events + others - n) > 1e-6
        summary.forbid(wrong, n_role, f"is not the sum of {names[0]} and {names[1]}.")
        n, n_role = events + others, others_role
    summary.forbid(events > n, events_role, f"is more than the total in {names[2]}.")
    problem = "leaves the group with nobody in it. Empty the cell if the count is not known."
    summary.forbid(n == 0, n_role, problem)
    summary.values |= {events_role: events, f"n{group}": n}


def two_proportions(summary: Summary) -> None:
    proportion(summary, "1")
    proportion(summary, "2")
    a, n1, c, n2 = summary.values.values()
    _uninformative(summary, "no events, or only events,", (a + c == 0) | (a + c == n1 + n2))


def rate(summary: Summary, group: str = "") -> None:
    events, time = _count(summary, f"events{group}"), summary.read(f"time{group}", counts=True)
    summary.forbid(time <= 0, f"time{group}", "is not positive, as time at risk must be.")
    summary.values |= {f"events{group}": events, f"time{group}": time}


def two_rates(summary: Summary) -> None:
    rate(summary, "1")
    rate(summary, "2")
    _uninformative(summary, "no events", summary.values["events1"] + summary.values["events2"] == 0)


def observed_minus_expected(summary: Summary) -> None:
    summary.values |= {role: summary.read(role) for role in ("oe", "variance")}
    problem = "is not positive, as a variance must be. Empty the cell if the study had no events."
    summary.forbid(summary.values["variance"] <= 0, "variance", problem)


def correlation(summary: Summary) -> None:
    r = summary.read("r")
    summary.forbid(np.abs(r) >= 1, "r", "is not a correlation strictly between −1 and 1.")
    summary.values |= {"r": r, "n": _count(summary, "n")}


def mean(summary: Summary, group: str = "") -> None:
    _mean_and_sd(summary, group, f"n{group}")
    summary.values[f"n{group}"] = _count(summary, f"n{group}")


def two_means(summary: Summary) -> None:
    mean(summary, "1")
    mean(summary, "2")
    summary.remark(
        Topic.READING,
        "One group has an SD of 0 in {}, which was used as it is. Empty the cell if the SD is "
        "not known.",
        (summary.values["sd1"] == 0) | (summary.values["sd2"] == 0),
    )


def paired_means(summary: Summary) -> None:
    _mean_and_sd(summary, "1", "n")
    _mean_and_sd(summary, "2", "n")
    correlation(summary)


def _mean_and_sd(summary: Summary, group: str, size: str) -> None:
    m, n = summary.read(f"mean{group}"), _count(summary, size)
    is_se = f"se{group}" in summary.columns
    spread = summary.read(f"se{group}" if is_se else f"sd{group}")
    kind = "error" if is_se else "deviation"
    summary.forbid(spread < 0, f"sd{group}", f"is negative; a standard {kind} cannot be.")
    # A group that is split among comparisons keeps its mean and SD, whatever is left of its size.
    is_shared = pd.DataFrame({"m": m, "sd": spread}).duplicated(keep=False).to_numpy()
    summary.forbid((n == 0) | ((n == 1) & ~is_shared), size, "is too few for a standard deviation.")
    if is_se:
        column = quoted(summary.columns[f"se{group}"])
        summary.table.note(f"Column {column} was read as a standard error: SD = SE × √n.")
    summary.values |= {f"mean{group}": m, f"sd{group}": spread * np.sqrt(n) if is_se else spread}


def _count(summary: Summary, role: str) -> Column:
    """Fractions are allowed: counts adjusted for clustering have them, as do split groups."""
    values = summary.read(role, counts=True)
    summary.forbid(values < 0, role, "is negative; a count cannot be.")
    for row in np.flatnonzero(values % 1 > 0)[:1]:
        summary.table.note(
            f"{summary.table.row(row)} has the count {quoted(values[row])} in "
            f"{quoted(summary.columns[role])}, which is not a whole number. It was used as it is."
        )
    return values


def _uninformative(summary: Summary, what: str, studies: np.ndarray) -> None:
    text = (
        f"Both groups have {what} in {{}}. Such studies were kept, though they say little about "
        "a ratio."
    )
    summary.remark(Topic.CORRECTION, text, studies)


def above(bound: float, problem: str, *roles: str) -> Callable[[Summary], None]:
    """A check that the values of these roles exceed the bound."""

    def check(summary: Summary) -> None:
        for role in roles:
            summary.forbid(summary.values[role] <= bound, role, problem)

    return check


def some_spread(summary: Summary) -> None:
    if sds := summary.of_kind("sd"):
        problem = f"is zero{', as in the other group' * (len(sds) > 1)}: there is no variance."
        summary.forbid(np.sum(list(sds.values()), axis=0) == 0, next(iter(sds)), problem)


def means_of_one_sign(summary: Summary) -> None:
    cure = "so the ratio of the means has no logarithm. Use a difference, such as MD or SMD."
    for role, means in summary.of_kind("mean").items():
        summary.forbid(means == 0, role, f"is zero, {cure}")
    ratio = summary.values["mean1"] / summary.values["mean2"]
    summary.forbid(ratio < 0, "mean1", f"differs in sign from the other, {cure}")


def enough_to_standardize(summary: Summary) -> None:
    """Hedges' correction needs more than one degree of freedom, and no group may take any away."""
    sizes = summary.of_kind("n")
    df = np.sum(list(sizes.values()), axis=0) - len(sizes)
    for role, n in sizes.items():
        summary.forbid((n < 1) | (df <= 1), role, "is too few for a standardized difference.")

"""A program written against a release keeps working: names, parameters, defaults and flags."""

import json
from pathlib import Path

import pytest

from tests import interface

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())
# A flag that took one value may come to take several.
WIDER = {None: (None, "+")}


@pytest.fixture(scope="module")
def current():
    return interface.describe()


def breaks(released, now):
    if isinstance(released, dict):
        takes = WIDER.get(released["takes"], [released["takes"]])
        return now["takes"] not in takes or now["default"] != released["default"]
    by_position = [entry for entry in released if "KEYWORD_ONLY" not in entry]
    # An argument that was required may gain a default.
    required = {
        entry.rpartition(" ")[0]: entry for entry in released if entry.endswith(" required")
    }
    now = [required.get(entry.rpartition(" ")[0], entry) for entry in now]
    added = set(now) - set(released)
    return (
        now[: len(by_position)] != by_position
        or not set(released) <= set(now)
        or any(entry.endswith(" required") and " VAR_" not in entry for entry in added)
    )


def test_nothing_released_is_gone_or_changed(current):
    assert set(RELEASED) - set(current) == set()
    assert [name for name in RELEASED if breaks(RELEASED[name], current[name])] == []


@pytest.mark.parametrize(
    "now",
    [
        ["b POSITIONAL_OR_KEYWORD 1", "a POSITIONAL_OR_KEYWORD required", "c KEYWORD_ONLY 0"],
        ["a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 2", "c KEYWORD_ONLY 0"],
        ["a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 1"],
    ],
    ids=["order", "default", "keyword"],
)
def test_a_break_is_seen(now):
    released = ["a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 1", "c KEYWORD_ONLY 0"]
    assert breaks(released, now)
    assert breaks(released, [*released, "d KEYWORD_ONLY required"])
    assert not breaks(released, [*released, "d KEYWORD_ONLY None"])

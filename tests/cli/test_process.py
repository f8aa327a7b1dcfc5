"""What takes a real process: start-up, pipes and the cache."""

import os
import re
import subprocess
import sys

import pytest

import jaxmeta as jm
from jaxmeta.cli import fit_flags, parser, simulation_flags
from jaxmeta.inference.estimators import ESTIMATORS
from jaxmeta.inference.methods import METHODS
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.simulation.designs import DESIGNS

FIT = ["fit", "-", "--effect", "log_rr", "--variance", "variance", "--method", "dl"]


def run(*arguments, rows=16, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        input=jm.example("meat")[:rows].to_csv(index=False),
        capture_output=True,
        text=True,
        env=os.environ | environment,
        check=True,
        timeout=300,
    )


@pytest.mark.parametrize("command", [[], *([name] for name in parser.EXAMPLES)])
def test_help_has_examples_and_imports_nothing_heavy(command):
    result = run("-X", "importtime", "-m", "jaxmeta", *command, "--help")
    assert "examples:" in result.stdout
    assert not re.search(r"\| +(jax|pandas|numpy)$", result.stderr, re.M)


def test_help_lists_what_the_library_has():
    for listed, table in [
        (fit_flags.ESTIMATORS, ESTIMATORS),
        (fit_flags.STATISTICS, STATISTICS),
        (simulation_flags.METHODS, set(METHODS) - {"mh", "peto"}),
        (simulation_flags.DESIGNS, DESIGNS),
    ]:
        assert set(re.findall(r"[\w-]+", listed)) - {"or"} == set(table)


def test_it_runs_with_no_usable_cache_on_an_ascii_console(tmp_path):
    (tmp_path / "file").touch()
    environment = {"JAXMETA_CACHE": str(tmp_path / "file"), "PYTHONIOENCODING": "ascii"}
    result = run("-m", "jaxmeta", *FIT, **environment)
    assert "16 studies" in result.stdout
    assert result.stderr == ""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.runtime import policy
from jaxmeta.simulation.worker import Worker

STUDY = {"design": "brockwell-gordon", "k": 5, "heterogeneity": [0, 0.03], "methods": ["dl"]}
LONG = 1_000_000
FORMAT_2 = {"replicates": 100, "factors": {"effect": [0, 0.5]}, "null": [0, 0.25]}


def forbid_work(monkeypatch):
    monkeypatch.setattr(Worker, "__call__", lambda *_: pytest.fail("a part was computed"))


@pytest.fixture(scope="module")
def uninterrupted():
    return jm.simulate(**STUDY, replicates=LONG)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
@pytest.mark.optimised
def test_a_stopped_run_resumes_to_the_same_table(tmp_path, uninterrupted, stop):
    command = (
        f"simulate brockwell-gordon --k 5 --heterogeneity 0 0.03 --methods dl --replicates {LONG}"
    )
    # A test runner in the background may have SIGINT ignored, which a child would inherit.
    script = (
        "import signal, sys, jaxmeta.cli;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "sys.exit(jaxmeta.cli.main())"
    )
    arguments = [sys.executable, "-c", script, *command.split(), "--output", tmp_path]
    process = subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True)
    while len(list(tmp_path.glob("parts/*.npz"))) < 3 and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(stop)
    _, errors = process.communicate(timeout=60)
    saved = {file: file.stat().st_mtime_ns for file in tmp_path.glob("parts/*.npz")}
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert errors == "jaxmeta: interrupted. Run the same command to resume.\n"

    resumed = jm.simulate(**STUDY, replicates=LONG, output=tmp_path)
    assert 3 <= len(saved) < len(list(tmp_path.glob("parts/*.npz")))
    assert all(file.stat().st_mtime_ns == written for file, written in saved.items())
    pd.testing.assert_frame_equal(resumed, uninterrupted, check_exact=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), resumed)


def test_a_folder_of_format_1_opens_whole(tmp_path, monkeypatch):
    """The stored folder stands for users' own. It must never be written anew."""
    folder = shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "copy")
    expected = pd.read_csv(folder / "table.csv")
    settings = {**STUDY, "methods": ["dl", "fe"], "replicates": 500, "null": 0, "width": True}
    # The random streams are part of the format: a half-finished run must go on with the same data.
    pd.testing.assert_frame_equal(jm.simulate(**settings)[expected.columns], expected, rtol=1e-4)
    forbid_work(monkeypatch)
    table = jm.simulate(**settings, output=folder)
    pd.testing.assert_frame_equal(table[expected.columns], expected)
    assert table[["bias", "rmse_error", "se_ratio"]].isna().all(axis=None)


def stored(name, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / name, tmp_path / "copy")
    return folder, pd.read_csv(folder / "table.csv")


def test_a_folder_of_format_1_resumes_and_grows(tmp_path):
    folder, expected = stored("format-1", tmp_path)
    settings = {**STUDY, "methods": ["dl", "fe"], "replicates": 500, "null": 0, "width": True}
    (folder / "parts" / "k5-h1-0.npz").unlink()
    table = jm.simulate(**settings, output=folder)
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-4)
    assert table.bias.isna().tolist() == [True, True, False, False]
    assert json.loads((folder / "simulation.json").read_text())["format"] == 1
    settings["replicates"] = 700
    pd.testing.assert_frame_equal(jm.simulate(**settings, output=folder), jm.simulate(**settings))


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_a_folder_of_format_2_opens_whole(tmp_path, monkeypatch):
    """This one too must never be written anew."""
    folder, expected = stored("format-2", tmp_path)
    settings = {**STUDY, **FORMAT_2}
    pd.testing.assert_frame_equal(jm.simulate(**settings)[expected.columns], expected, rtol=1e-4)
    forbid_work(monkeypatch)
    table, replicates = jm.simulate(**settings, output=folder, return_replicates=True)
    pd.testing.assert_frame_equal(table[expected.columns], expected)
    assert len(replicates) == len(table) * FORMAT_2["replicates"]


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_a_folder_of_format_3_resumes_with_its_own_penalty_and_no_other(tmp_path):
    """It must never be written anew either."""

    def run(rate):
        methods = {"own": lambda tau2, v, X: -rate * tau2}
        return jm.simulate(**STUDY | {"methods": methods}, replicates=64, output=folder)

    folder, expected = stored("format-3", tmp_path)
    (folder / "parts" / "k5-h1-0.npz").unlink()
    with pytest.raises(jm.InputError, match="penalty gives other values"):
        run(2.5)
    pd.testing.assert_frame_equal(run(2.0)[expected.columns], expected, rtol=1e-4)


def test_replicates_by_the_earlier_double_resampling_are_never_mixed_with_new(
    tmp_path, monkeypatch
):
    folder, expected = stored("format-1-resampling", tmp_path)
    settings = {**STUDY, "methods": ["dl", "double-resampling"], "replicates": 200, "draws": 99}
    with monkeypatch.context() as patch, pytest.warns(jm.AnalysisWarning, match="table is theirs"):
        forbid_work(patch)
        table = jm.simulate(**settings, output=folder)
    pd.testing.assert_frame_equal(table[expected.columns], expected)

    (folder / "parts" / "k5-h1-0.npz").unlink()
    old = (folder / "parts" / "k5-h0-0.npz").read_bytes()
    with pytest.warns(jm.AnalysisWarning, match="moved to .*earlier-1"):
        table = jm.simulate(**settings, output=folder)
    pd.testing.assert_frame_equal(table, jm.simulate(**settings))
    assert not table.coverage.equals(expected.coverage)
    assert (folder / "earlier-1" / "parts" / "k5-h0-0.npz").read_bytes() == old
    forbid_work(monkeypatch)
    pd.testing.assert_frame_equal(jm.simulate(**settings, output=folder), table)


def test_more_replicates_give_the_table_of_one_longer_run(tmp_path):
    part = policy.chunks_per_part() * policy.chunk_replicates(5, 1)
    jm.simulate(**STUDY, replicates=part + 700, output=tmp_path, return_replicates=True)
    whole = tmp_path / "parts" / "k5-h0-0.npz"
    written = whole.stat().st_mtime_ns
    found = jm.simulate(**STUDY, replicates=2 * part + 50, output=tmp_path, return_replicates=True)
    expected = jm.simulate(**STUDY, replicates=2 * part + 50, return_replicates=True)
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert whole.stat().st_mtime_ns == written


def test_other_versions_are_named(tmp_path, monkeypatch):
    jm.simulate(**STUDY, replicates=100, output=tmp_path)
    installed = jax.__version__
    monkeypatch.setattr(jax, "__version__", "9.9")
    with pytest.warns(jm.AnalysisWarning, match=f"started with .*jax {installed}.*jax 9.9"):
        jm.simulate(**STUDY, replicates=200, output=tmp_path)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"k": 6}, {"replicates": 50}, {"methods": ["fe"]}, {"level": 0.9}]
)
def test_other_settings_are_refused(tmp_path, change):
    jm.simulate(**STUDY, replicates=100, output=tmp_path)
    before = (tmp_path / "table.csv").read_text()
    with pytest.raises(jm.InputError, match=f"other settings \\({next(iter(change))} was"):
        jm.simulate(**{**STUDY, "replicates": 100, **change}, output=tmp_path)
    assert (tmp_path / "table.csv").read_text() == before


def test_a_changed_function_is_refused_though_its_name_is_the_same(tmp_path, monkeypatch):
    def run(scale, weight):
        def design(key, k, tau2):
            return scale * jax.random.normal(key, (k,)), jnp.ones(k)

        def penalty(tau2, v, X):
            return -weight * tau2

        return jm.simulate(design, 5, 0, [penalty], 64, truth=0, output=tmp_path)

    monkeypatch.setattr("jaxmeta.simulation.runner.run", lambda *_: sys.exit("accepted"))
    for _ in range(2):
        with pytest.raises(SystemExit, match="accepted"):
            run(1.0, 1.0)
    with pytest.raises(jm.InputError, match="design gives other values"):
        run(1.01, 1.0)
    with pytest.raises(jm.InputError, match="penalty gives other values"):
        run(1.0, 1.01)


def test_a_damaged_part_is_computed_again(tmp_path):
    first = jm.simulate(**STUDY, replicates=100, output=tmp_path)
    part = next(tmp_path.glob("parts/*.npz"))
    part.write_bytes(part.read_bytes()[:200])
    with pytest.warns(jm.AnalysisWarning, match="damaged"):
        pd.testing.assert_frame_equal(jm.simulate(**STUDY, replicates=100, output=tmp_path), first)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("thesis.tex", "", "not empty"),
        ("simulation.json", "{", "damaged"),
        ("simulation.json", json.dumps({"format": 4}), "Upgrade"),
    ],
)
def test_a_foreign_folder_is_left_alone(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(jm.InputError, match=message):
        jm.simulate(**STUDY, output=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_a_penalty_is_known_by_its_results_wherever_it_has_changed(tmp_path):
    def run(penalty):
        return jm.simulate("brockwell-gordon", 5, 0.5, {"own": penalty}, 64, output=tmp_path)

    first = run(lambda tau2, v, X: jnp.where(tau2 <= 0.25, 0.0, -jnp.inf))
    assert run(lambda tau2, v, X: jnp.where(tau2 > 0.25, -jnp.inf, 0.0)).equals(first)
    with pytest.raises(jm.InputError, match="penalty gives other values"):
        run(lambda tau2, v, X: jnp.where(tau2 <= 0.26, 0.0, -jnp.inf))

"""What keeps a long analysis bearable: one BLAS thread, a progress bar, and limits left out."""

import sys
import threading

import pytest
from threadpoolctl import threadpool_info

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.inference import kernels
from jaxmeta.runtime import blas, waiting
from tests import dense


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_threads_return_after_two_fits_that_overlap():
    started, finished = threading.Event(), threading.Event()

    def other():
        with blas.threads_for(100):
            started.set()
            finished.wait()

    before = threads()
    with blas.threads_for(blas.MIN_THREADED):
        assert threads() == before
    with blas.threads_for(100):
        (worker := threading.Thread(target=other)).start()
        started.wait()
        during = threads()
    finished.set()
    worker.join()
    assert (during, threads()) == ({1}, before)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_slow_limits_show_a_bar_at_a_terminal(is_terminal, monkeypatch, capsys):
    fit = jm.fit_table(dense.table(), cluster="study")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(waiting, "_watch", lambda finished: None)
    fit.heterogeneity()
    said = capsys.readouterr().err
    assert ("limits of the components" in said and "/2" in said) if is_terminal else not said


def test_the_components_limits_can_be_left_out(monkeypatch, tmp_path, capsys):
    monkeypatch.delattr(kernels, "component_limits")
    monkeypatch.chdir(tmp_path)
    summary = jm.fit_table(dense.table(), cluster="study").summary(component_limits=False)
    assert list(summary.heterogeneity.components) == ["estimate", "i2"]
    dense.table().to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--cluster", "study", "--no-component-limits"]) == 0
    assert "limits are left out to save time" in capsys.readouterr().out

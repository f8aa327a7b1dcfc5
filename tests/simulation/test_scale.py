"""The same counts on a cluster."""

import json
import os
import signal
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.runtime import policy
from jaxmeta.simulation import worker
from jaxmeta.simulation.cluster import Cluster

COMMAND = ["simulate", "brockwell-gordon", "--k", "5", "--heterogeneity", "0.03", "--json"]

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_cluster_survives_a_killed_worker(client, tmp_path):
    def design(key, k, tau2):  # local, so that it travels by value, as a notebook's would
        return jax.random.normal(key, (k,)) * (1 + tau2) ** 0.5, jax.numpy.ones(k)

    study = {"design": design, "k": 5, "heterogeneity": 0.5, "methods": "dl", "truth": 0}
    victim = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as background:
        running = background.submit(
            jm.simulate, **study, replicates=1e6, client=client, output=tmp_path
        )
        while not any(tmp_path.glob("parts/*.npz")) and not running.done():
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        assert not running.done()
        table = running.result(timeout=300)
    pd.testing.assert_frame_equal(table, jm.simulate(**study, replicates=1e6), check_exact=True)


def test_a_result_counts_if_its_worker_is_lost_while_it_is_read(client, monkeypatch):
    gather = client._gather

    async def gather_and_lose(futures, *args, **options):
        results = await gather(futures, *args, **options)
        for future in futures:
            future._state.lose()
        return results

    monkeypatch.setattr(client, "_gather", gather_and_lose)
    assert Cluster(client).ask(abs, -3) == 3


def test_an_error_in_a_part_is_not_taken_for_a_closed_cluster(client, tmp_path):
    with pytest.raises(FileNotFoundError):
        Cluster(client).ask(os.listdir, tmp_path / "absent")


def test_the_command_runs_on_a_scheduler(client, capsys, monkeypatch):
    expected = jm.simulate("brockwell-gordon", 5, 0.03, "dl")
    monkeypatch.setattr(worker.Worker, "__call__", lambda *_: pytest.fail("it ran here"))
    assert main([*COMMAND, "--methods", "dl", "--scheduler", client.scheduler.address]) == 0
    assert json.loads(capsys.readouterr().out)[0]["coverage"] == expected.coverage[0]


def test_the_workers_size_the_parts_and_other_versions_are_named(client, tmp_path, monkeypatch):
    theirs = policy.chunks_per_part() * policy.chunk_replicates(5, 1)
    monkeypatch.setattr(policy, "chunks_per_part", lambda: 1)
    monkeypatch.setattr(jax, "__version__", "9.9")
    with pytest.warns(jm.AnalysisWarning, match="A worker has .*this process has .*jax 9.9"):
        jm.simulate("brockwell-gordon", 5, 0.03, "dl", client=client, output=tmp_path)
    assert json.loads((tmp_path / "simulation.json").read_text())["part_size"] == theirs


def test_a_cluster_that_closes_says_so(client, tmp_path):
    """The last test: it closes the module's cluster."""
    study = "brockwell-gordon", 5, 0.03, "dl", 10**7
    with ThreadPoolExecutor(1) as background:
        running = background.submit(jm.simulate, *study, client=client, output=tmp_path)
        while not any(tmp_path.glob("parts/*.npz")) and not running.done():
            time.sleep(0.02)
        client.cluster.close()
        with pytest.raises(CancelledError, match=r"cluster closed.*resumes"):
            running.result(timeout=120)

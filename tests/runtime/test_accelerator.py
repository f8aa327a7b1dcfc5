"""The accelerator's policy: run on virtual CPU devices, and lowered for CUDA at its real sizes."""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.runtime import compiling, policy, threads
from jaxmeta.tracing import devices
from jaxmeta.tracing.factorisations import without_lapack
from tests.analysis.test_batch import X, ragged, v

GIGABYTE = 2**30


def results():
    """Of each kind of work: chunks with a short last one, groups of draws and blocks of them."""
    policy.MAX_ROWS_IN_TURN = 0
    y = ragged(1500)
    resampled = jm.fit_batch(y[:11], v, X, "dl").test(1, 0.1, "double-resampling", draws=99)
    table = jm.simulate("brockwell-gordon", 5, 0.03, ["dl", "double-resampling"], 700, draws=99)
    return [jm.fit_batch(y, v, X).beta, resampled.pvalue, table.select_dtypes("number").to_numpy()]


def as_on_small_accelerators(file):
    devices.is_accelerator, policy.memory_of = lambda device: True, lambda device: GIGABYTE // 16
    used, executable = set(), compiling._Specialised.executable

    def recording(self):
        def call(*leaves):
            found = executable(self)(*leaves)
            (device,) = jax.tree.leaves(found)[0].devices()
            used.add((self._kernel.__name__, device.id))
            sizes = executable(self).memory_analysis()
            needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
            assert needed + sizes.temp_size_in_bytes < policy.chunk_bytes()
            return found

        call.out_info = executable(self).out_info
        return call

    compiling._Specialised.executable = recording
    found, everywhere = results(), set(used)
    used.clear()
    with jax.default_device(jax.devices()[1]):
        jm.fit_batch(ragged(11), v, X, "dl")
    Path(file).write_bytes(pickle.dumps((found, everywhere, used)))


def test_several_devices_give_the_results_of_the_cpus_policy(tmp_path, compiled_batches):
    script = f"from {__name__} import *; as_on_small_accelerators(sys.argv[1])"
    environment = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "found"],
        env=os.environ | environment | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=900,
    )
    found, everywhere, chosen = pickle.loads((tmp_path / "found").read_bytes())
    for ours, expected in zip(found, results(), strict=True):
        # Unoptimised code rounds the single-precision draws differently.
        assert_allclose(ours, expected, rtol=1e-4 if ours.shape[0] == 2 else 1e-6)
    assert {(name, device) for name in ("batched", "examine") for device in (0, 1)} <= everywhere
    assert chosen == {("batched", 1)}


@pytest.fixture
def on_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    monkeypatch.setattr(policy, "memory_of", lambda device: 24 * GIGABYTE)


@pytest.fixture
def lowered(on_a_gpu, monkeypatch):
    """Each kernel is lowered for CUDA and returns ones. This lists its name and its rows."""
    seen, answers = set(), {}

    def executable(self):
        def flat(*leaves):
            with compiling.holding(self._mode.normals_at_once):
                return self._kernel(*jax.tree.unflatten(self._structure, leaves))

        if self not in answers:
            shapes = [jax.ShapeDtypeStruct(*shape) for shape in self._shapes]
            traced = jax.jit(flat).trace(*shapes)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
            assert "callback" not in text
            assert "lapack" not in text
            seen.add((self._kernel.__name__, max(shape[0] for shape, _ in self._shapes if shape)))
            answers[self] = jax.tree.map(lambda a: np.ones(a.shape, a.dtype), traced.out_info)
        return Mock(return_value=answers[self], out_info=answers[self])

    monkeypatch.setattr(compiling._Specialised, "executable", executable)
    return seen


@pytest.mark.filterwarnings("ignore::jaxmeta.AnalysisWarning")
def test_a_simulation_lowers_for_cuda(lowered):
    methods = ["plr", "knapp-hartung", "bartlett", "skovgaard", "pm"]
    for design in ("brockwell-gordon", "smd", "log-odds-large"):
        jm.simulate(design, 10, 0.1, methods, 2**18)
    assert lowered == {
        (name, 2**18) for name in ("generate", "fit", "restrict", "examine", "measure")
    }
    lowered.clear()
    jm.simulate("smd", 10, 0.1, ["exact", "double-resampling"], 2**13, dtype="float32")
    assert {rows for _, rows in lowered} == {2**13}


@pytest.mark.filterwarnings("ignore::jaxmeta.AnalysisWarning")
def test_a_batch_lowers_for_cuda(lowered):
    batch = jm.fit_batch(np.zeros((2**18, len(v))), v, X)
    batch.test(1), batch.confint(terms=1), batch.heterogeneity()
    assert lowered == {("batched", 2**18)}


def test_chunks_follow_the_memory_and_the_number_of_rows(on_a_gpu, monkeypatch):
    assert [policy.chunk_rows(10, 1, count=n) for n in (200, 5000, 10**7)] == [256, 8192, 2**18]
    large, drawing = policy.chunk_rows(200, 5), policy.chunk_rows(10, 1, draws=9999)
    assert drawing > 100
    monkeypatch.setattr(policy, "memory_of", lambda device: 3 * GIGABYTE)
    assert (policy.chunk_rows(200, 5), policy.chunk_rows(10, 1, draws=9999)) == (
        large / 8,
        drawing / 8,
    )


def test_a_device_holds_two_chunks_however_many_threads_ask(on_a_gpu):
    counts, lock = Counter(), threading.Lock()

    def work(_):
        with threads.on_a_device(policy.devices()):
            with lock:
                counts["now"] += 1
                counts["most"] = max(counts["most"], counts["now"])
            time.sleep(0.05)
            with lock:
                counts["now"] -= 1

    work(0)
    list(threads._pool(8).map(work, range(8)))
    assert counts["most"] == 2


def test_a_penalty_that_needs_much_memory_runs_in_pieces(on_a_gpu, compiled_batches, monkeypatch):
    def wasteful(tau2, v, X):
        return -0.01 * jnp.linalg.norm(jnp.cumsum(jnp.diag(1 / (v + tau2)), axis=0) ** 2)

    def recording(self, pieces):
        executable = compiled(self, pieces)
        if self._kernel.__name__ == "batched":
            needed.append(executable.memory_analysis().temp_size_in_bytes)
        return executable

    rng, needed, compiled = np.random.default_rng(0), [], compiling._Specialised._compiled
    y, v = rng.normal(size=(128, 24)), rng.uniform(0.1, 0.5, (128, 24))
    monkeypatch.setattr(policy, "memory_of", lambda device: 2**22)
    monkeypatch.setattr(compiling._Specialised, "_compiled", recording)
    monkeypatch.setattr(compiling, "recalled", lambda key, build: build())
    batch = jm.fit_batch(y, v, penalty=wasteful, chunk_size=128)
    assert needed[0] > policy.chunk_bytes() > needed[-1]
    assert batch.tau2[100] == pytest.approx(jm.fit(y[100], v[100], penalty=wasteful).tau2, 1e-7)


def test_an_accelerator_takes_a_batch_of_factorisations_in_one_call():
    def lowered_for(platform):
        safe = jax.vmap(without_lapack(jnp.linalg.eigvalsh))
        traced = jax.jit(safe).trace(np.zeros((7, 3, 3), np.float32))
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        return "".join(line for line in lines if "custom_call" in line and "syev" in line)

    assert "7x3x3" in lowered_for("cuda")
    assert "3x3" in lowered_for("cpu") and "7x3x3" not in lowered_for("cpu")


def test_the_chosen_device_decides_and_not_the_default_back_end(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.devices("cpu")[0]):
        assert not policy.on_accelerator()


def test_a_small_fit_stays_on_the_cpu(monkeypatch):
    """Whatever runs with no device chosen counts as running on an accelerator."""
    monkeypatch.setattr(devices, "is_accelerator", lambda _: jax.default_device.value is None)
    placed, launch = [], compiling.launch

    def recording(*args, **options):
        placed.append(policy.on_accelerator())
        return launch(*args, **options)

    monkeypatch.setattr(compiling, "launch", recording)
    jm.fit(ragged(1)[0], v).summary()
    assert placed and not any(placed)
    compiling.run(lambda x: -x, np.zeros(2**17))
    assert placed[-1]

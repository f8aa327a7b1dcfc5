import os
import stat

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxmeta import source_files
from jaxmeta.runtime import cache, compiling

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs file modes")


def scaled(x):
    return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, with JAX's own turned off."""
    monkeypatch.setenv("JAXMETA_CACHE", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "kernels"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


@pytest.fixture
def run_anew(monkeypatch, compilations):
    """Runs a kernel as a new process would, and returns whether it had to be traced."""
    monkeypatch.setattr(compiling, "_specialised", compiling._Specialised)
    compiling.compiler_options(False)

    def run(size=3):
        compilations.clear()
        assert compiling.run(scaled, np.arange(size, dtype=float))[-1] == 2 * (size - 1)
        return bool(compilations)

    return run


def test_a_kernel_is_recalled_and_no_setting_changes(folder, run_anew):
    settings = dict(jax.config.values)
    assert [run_anew(), run_anew(), run_anew(4)] == [True, False, True]
    assert len(list(folder.iterdir())) == 2
    assert dict(jax.config.values) == settings


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:200] + bytes([b[200] ^ 1]) + b[201:]],
    ids=["truncated", "empty", "one bit"],
)
def test_a_damaged_entry_is_replaced_without_a_word(folder, run_anew, damage, recwarn):
    run_anew()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [run_anew(), run_anew()] == [True, False]
    assert not recwarn


def test_the_least_recently_used_entries_make_room(folder, run_anew, monkeypatch):
    run_anew(3), run_anew(4)
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    assert not run_anew(3)
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * file.stat().st_size)
    run_anew(5)
    assert [run_anew(3), run_anew(5), run_anew(4)] == [False, False, True]


@posix
def test_entries_are_private_and_a_folder_open_to_others_is_not_read(folder, run_anew):
    run_anew()
    assert [stat.S_IMODE(f.stat().st_mode) for f in (folder, *folder.iterdir())] == [0o700, 0o600]
    folder.chmod(0o777)
    assert run_anew()


def test_a_failed_write_costs_only_time(folder, run_anew, monkeypatch):
    def read_only(*args, **options):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(os, "replace", read_only)
    assert [run_anew(), run_anew()] == [True, True]
    assert not list(folder.iterdir())


def test_an_empty_setting_turns_it_off(folder, run_anew, monkeypatch):
    monkeypatch.setenv("JAXMETA_CACHE", "")
    assert [run_anew(), run_anew()] == [True, True]


def test_nothing_is_saved_beside_jaxs_own_cache(folder, run_anew, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    run_anew()
    assert not list(folder.iterdir())


def test_after_an_edit_nothing_is_saved_or_recalled(folder, run_anew, monkeypatch, tmp_path):
    """The process still has the old code, which the new files' key would pass to later ones."""
    file = tmp_path / "package" / "solver.py"
    file.parent.mkdir()
    file.write_text("old")
    monkeypatch.setattr(source_files, "__file__", str(file))
    monkeypatch.setattr(source_files, "AT_IMPORT", source_files.stamps())
    assert [run_anew(), run_anew()] == [True, False]
    file.write_text("newer")
    assert [run_anew(), run_anew(4)] == [True, True]
    assert len(list(folder.iterdir())) == 1

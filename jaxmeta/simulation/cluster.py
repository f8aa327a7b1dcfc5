"""Run parts on a Dask cluster."""

import ctypes
import os
import pickle
import platform
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future
from contextlib import closing, suppress
from functools import cache, lru_cache
from typing import Any
from uuid import uuid4
from weakref import WeakSet

from jaxmeta.analysis.messages import warn
from jaxmeta.errors import InputError
from jaxmeta.runtime import policy
from jaxmeta.runtime.threads import as_finished, on_a_device
from jaxmeta.simulation.identity import OTHER_DRAWS, in_words, versions

# Parts queued at once: enough to fill a large cluster, or to make an adaptive one grow.
QUEUE = 4096
# A worker keeps the functions of this many runs, with all that they have traced.
KEPT_RUNS = 8
CLOSED = (
    "The Dask cluster closed before the simulation had finished. With an output folder, the "
    "finished parts are saved, and the same call resumes on any cluster or on none."
)

# The options of glibc's `mallopt`, with the values up to which it would raise them by itself.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = (-1, 64 * 2**20), (-3, 32 * 2**20)
DASKS_TRIM_THRESHOLD = "65536"

_unpickling = threading.Lock()


class ClusterClosed(CancelledError, ConnectionError):
    """What Dask raises, with the cause."""


class Cluster:
    def __init__(self, client: Any) -> None:
        if not hasattr(client, "scheduler_info"):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        self._client, self._versions_seen = client, [versions()]

    def ask(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """What a worker makes of it, with its own hardware."""
        ((_, answer),) = self.map(function, [argument])
        return answer

    def map(
        self, function: Callable[[Any], Any], jobs: Iterable[Any]
    ) -> Generator[tuple[Any, Any]]:
        """Each job and its result, as they end."""
        from distributed.client import ClosedClientError
        from distributed.protocol.pickle import dumps

        self._check()
        run, pickled = uuid4().hex, dumps(function)
        tasks: WeakSet[Any] = WeakSet()

        def submit(job: Any) -> Future[Any]:
            self._check()
            tasks.add(task := self._client.submit(_on_a_worker, run, pickled, job, pure=False))
            return _when_done(task)

        try:
            with closing(as_finished(submit, jobs, QUEUE, self._check)) as finished:
                for job, task in finished:
                    result, theirs = _result_of(task)
                    self._compare(theirs)
                    yield job, result
        except ClosedClientError as error:
            raise ClusterClosed(CLOSED) from error
        finally:
            if self._client.status == "running":
                with suppress(OSError, ClosedClientError):  # it may be closing at this moment
                    self._client.cancel([task for task in tasks if not task.done()])

    def _check(self) -> None:
        if self._client.status in ("closing", "closed"):
            raise ClusterClosed(CLOSED)

    def _compare(self, theirs: dict[str, str]) -> None:
        if theirs not in self._versions_seen:
            self._versions_seen.append(theirs)
            warn(
                f"A worker has {in_words(theirs)}, and this process has {in_words(versions())}. "
                f"{OTHER_DRAWS}"
            )


def _when_done(task: Any) -> Future[Any]:
    """Not by Dask's own executor, which fails if a worker dies while its result is being read."""
    done: Future[Any] = Future()
    done.set_running_or_notify_cancel()
    task.add_done_callback(done.set_result)
    return done


def _result_of(task: Any) -> Any:
    try:
        return task.result()
    except (CancelledError, OSError, RuntimeError) as error:
        if task.status == "error":  # in the part itself
            raise
        raise ClusterClosed(CLOSED) from error


def _on_a_worker(run: str, pickled: bytes, job: Any) -> tuple[Any, dict[str, str]]:
    _reuse_freed_memory()
    with _unpickling:
        function = _function_of(run, pickled)
    with on_a_device(policy.devices()):
        return function(job), versions()


@cache
def _reuse_freed_memory() -> None:
    """By Dask's default, glibc maps each chunk's buffers afresh, which doubles a part's time."""
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASKS_TRIM_THRESHOLD
    if is_default and platform.libc_ver()[0] == "glibc":
        for option in M_TRIM_THRESHOLD, M_MMAP_THRESHOLD:
            ctypes.CDLL(None).mallopt(*option)


@lru_cache(KEPT_RUNS)
def _function_of(run: str, pickled: bytes) -> Callable[[Any], Any]:
    """Once for each run: equal bytes can name a function whose variables have changed since."""
    return pickle.loads(pickled)

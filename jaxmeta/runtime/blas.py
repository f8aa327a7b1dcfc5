"""One BLAS thread for small matrices: more gain nothing, and spin for long on a busy machine."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# From this many rows, a dense matrix gains from threads.
MIN_THREADED = 1000

# The limit belongs to the process, so one thread at a time sets it and puts it back.
_turn = threading.Lock()


@cache
def _libraries(with_scipy: bool) -> Any:
    """SciPy brings a BLAS of its own, which is seen only once it has been loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """For work on dense matrices with this many rows."""
    with ExitStack() as stack:
        if 1 < size < MIN_THREADED and _turn.acquire(blocking=False):
            stack.callback(_turn.release)
            stack.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1))
        yield

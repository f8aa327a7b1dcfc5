"""Tell someone at a terminal or in a notebook what a long wait is for."""

import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

Step = TypeVar("Step")

PATIENCE_SECONDS = 2.0
# One analysis may wait many times over, and need say why only once.
REPEAT_SECONDS = 120.0

_reasons: list[str] = []  # outermost first, from every thread
_said_at: dict[str, float] = {}


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def waiting(reason: str) -> Iterator[None]:
    """If the block is slow, print the innermost reason on standard error."""
    finished = threading.Event()
    if not _reasons and is_interactive():
        threading.Thread(target=_watch, args=(finished,), daemon=True).start()
    _reasons.append(reason)
    try:
        yield
    finally:
        _reasons.remove(reason)
        finished.set()


def progress(steps: Collection[Step], title: str, shown: bool | None = None) -> Iterator[Step]:
    """The steps in turn, with a bar on standard error: by default, once they have been slow."""
    is_wanted = (len(steps) > 1 and is_interactive()) if shown is None else shown
    if not is_wanted:
        yield from steps
        return
    from tqdm import tqdm

    yield from tqdm(steps, f"jaxmeta: {title}", leave=False, delay=0 if shown else PATIENCE_SECONDS)


def _watch(finished: threading.Event) -> None:
    while not finished.wait(PATIENCE_SECONDS):
        for reason in _reasons[-1:]:
            if reason not in _said_at or time.monotonic() - _said_at[reason] > REPEAT_SECONDS:
                print(f"jaxmeta: {reason}…", file=sys.stderr, flush=True)
            _said_at[reason] = time.monotonic()

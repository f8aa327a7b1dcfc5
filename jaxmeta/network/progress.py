"""A progress bar over comparisons."""

from typing import Any

from jaxmeta.runtime.waiting import is_interactive


def progress_over(count: int, progress: bool | None) -> Any:
    """By default on a terminal and in a notebook, once the work has taken a second."""
    from tqdm import tqdm

    is_shown = is_interactive() if progress is None else progress
    delay = float(progress is None)
    return tqdm(total=count, unit=" comparisons", leave=False, disable=not is_shown, delay=delay)

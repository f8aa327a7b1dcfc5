"""The files whose code is compiled, as they were when the package was imported."""

import os
from pathlib import Path

NOT_COMPILED = ("cli", "data", "report", "__pycache__")


def stamps() -> dict[str, tuple[int, int]]:
    """Each file's size and time, which are quick to read and change with any edit or upgrade."""
    found = {}
    for folder, within, names in os.walk(Path(__file__).parent):
        within[:] = [name for name in within if name not in NOT_COMPILED]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            found[path] = status.st_size, status.st_ctime_ns
    return found


AT_IMPORT = stamps()

"""A simulation's output folder: its settings, its finished parts and its table."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.messages import warn
from jaxmeta.data import write_csv
from jaxmeta.data.writing import TEMPORARY_SUFFIX, write_atomically
from jaxmeta.errors import InputError
from jaxmeta.simulation.identity import differences, settings_of
from jaxmeta.simulation.plan import Part, Plan
from jaxmeta.simulation.tally import Tally

FORMAT = 1
MANIFEST = "simulation.json"


class Folder:
    """Opens a folder that holds this plan, or starts one. Any other is refused."""

    def __init__(self, path: str | os.PathLike[str], plan: Plan, part_size: int) -> None:
        self.path, self.plan = Path(path), plan
        settings = settings_of(plan)
        try:
            if not (self.path / MANIFEST).exists():
                self._start({"format": FORMAT, "part_size": part_size, "settings": settings})
            manifest = self._manifest()
            if changed := differences(manifest["settings"], settings):
                raise InputError(
                    f"{self.path} holds a simulation with other settings ({'; '.join(changed)}). "
                    "Use the same settings to resume it, or another folder."
                )
            (self.path / "parts").mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot use {self.path} as a folder: {error.strerror}.") from None
        # The parts keep their size, so a run may resume on other hardware.
        self.part_size: int = manifest["part_size"]

    def _start(self, manifest: dict[str, Any]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if any(entry.suffix != TEMPORARY_SUFFIX for entry in self.path.iterdir()):
            raise InputError(f"{self.path} is not empty and holds no simulation. Use a new folder.")
        write_atomically(self.path / MANIFEST, json.dumps(manifest, indent=2).encode() + b"\n")

    def _manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            version = manifest["format"]
            complete = isinstance(manifest.get("settings"), dict) and "part_size" in manifest
        except (ValueError, KeyError, TypeError):
            version, complete = FORMAT, False
        if version != FORMAT:
            raise InputError(
                f"{self.path} has format {version}, and this jaxmeta reads format {FORMAT}. "
                "Upgrade jaxmeta."
            )
        if not complete:
            raise InputError(f"{self.path / MANIFEST} is damaged. Restore it, or use a new folder.")
        return manifest

    def _file(self, part: Part) -> Path:
        place = self.plan.heterogeneities.index(part.cell.heterogeneity)
        return self.path / "parts" / f"k{part.cell.k}-h{place}-{part.start}.npz"

    def load(self, part: Part) -> Tally | None:
        try:
            with np.load(io.BytesIO(self._file(part).read_bytes())) as saved:
                return Tally(*(saved[name] for name in Tally._fields))
        except FileNotFoundError:
            return None
        except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError):
            warn(f"{self._file(part)} is damaged, and is computed again.")
            return None

    def save(self, part: Part, tally: Tally) -> None:
        content = io.BytesIO()
        np.savez_compressed(content, **tally._asdict())
        write_atomically(self._file(part), content.getvalue())

    def save_table(self, table: pd.DataFrame) -> None:
        write_csv(table, self.path / "table.csv")

"""A simulation's output folder: its settings, its finished parts and its table."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.messages import warn
from jaxmeta.data import write_csv
from jaxmeta.data.messages import listed
from jaxmeta.data.writing import TEMPORARY_SUFFIX, write_atomically
from jaxmeta.errors import InputError
from jaxmeta.simulation import identity
from jaxmeta.simulation.plan import Part, Plan
from jaxmeta.simulation.tally import Tally, size_of
from jaxmeta.simulation.worker import Worker

FORMAT = 3
MANIFEST, PARTS, TABLE, REPLICATES = "simulation.json", "parts", "table.csv", "replicates"
# What a part holds in every format.
ALWAYS_SAVED = {"failures", "covered", "rejected", "tau2_below", "tau2_sums", "tau2_bins"}


class Folder:
    """Opens a folder that holds this plan, or fewer of its replicates, or starts one."""

    def __init__(
        self, path: str | os.PathLike[str], plan: Plan, part_size: Callable[[], int], keeps: bool
    ) -> None:
        self.path, self.plan = Path(path), plan
        settings = identity.settings_of(plan)
        fresh: dict[str, Any] = {
            "format": FORMAT,
            "versions": identity.versions(),
            "revisions": identity.revisions(plan),
            "settings": settings,
            "programs": identity.programs_of(plan),
        }
        try:
            if not (self.path / MANIFEST).exists():
                self._check_empty()
                self._write(fresh | {"part_size": part_size()})
            saved = self._read()
            # The parts keep their size, so a run may resume on other hardware.
            self.part_size: int = saved["part_size"]
            self._check_settings(saved["settings"], settings)
            revised = identity.revised_since(saved.get("revisions", {}), plan)
            if saved.get("programs") != fresh["programs"]:
                self._check_results(saved["settings"]["replicates"], revised)
            if revised:
                self._keep_apart(saved, fresh, " and ".join(revised), keeps)
            else:
                self._resume(saved, fresh["programs"])
            (self.path / PARTS).mkdir(exist_ok=True)
        except ConnectionError:  # from the cluster that was asked for the size of a part
            raise
        except OSError as error:
            raise InputError(f"Cannot use {self.path} as a folder: {error.strerror}.") from None

    def _check_empty(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if any(entry.suffix != TEMPORARY_SUFFIX for entry in self.path.iterdir()):
            raise InputError(f"{self.path} is not empty and holds no simulation. Use a new folder.")

    def _write(self, manifest: dict[str, Any], within: str = "") -> None:
        content = json.dumps(manifest, indent=2).encode() + b"\n"
        write_atomically(self.path / within / MANIFEST, content)

    def _read(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            version = manifest["format"]
            if version not in range(1, FORMAT + 1):
                raise InputError(
                    f"{self.path} has format {version}, and this jaxmeta reads formats up to "
                    f"{FORMAT}. Upgrade jaxmeta."
                )
            if manifest["part_size"] > 0 and manifest["settings"]["replicates"] > 0:
                return manifest
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            pass
        raise InputError(f"{self.path / MANIFEST} is damaged. Restore it, or use a new folder.")

    def _check_settings(self, saved: dict[str, Any], settings: dict[str, Any]) -> None:
        longest = {"replicates": max(saved["replicates"], settings["replicates"])}
        if changed := identity.differences(saved | longest, settings):
            raise self._refusal("; ".join(changed))

    def _check_results(self, replicates: int, revised: list[str]) -> None:
        """Compute each cell's first saved part again."""
        plan, checked = replace(self.plan, replicates=replicates), set()
        worker = Worker(plan, None, self.part_size, keeps=False)
        for part in plan.parts(self.part_size):
            if part.cell not in checked and (saved := self.load(part)):
                checked.add(part.cell)
                if changed := identity.other_results(saved, worker(part).tally, plan, revised):
                    raise self._refusal(
                        f"for {listed(changed)}, the model, method or penalty gives other values"
                    )

    def _refusal(self, differences: str) -> InputError:
        return InputError(
            f"{self.path} holds a simulation with other settings ({differences}). Use the same "
            "settings to resume it, with as many replicates or more, or another folder."
        )

    def _resume(self, saved: dict[str, Any], programs: str | None) -> None:
        then, now = saved.get("versions"), identity.versions()
        if then and then != now:
            warn(
                f"{self.path} was started with {identity.in_words(then)}, and this process has "
                f"{identity.in_words(now)}. {identity.OTHER_DRAWS}"
            )
        if saved["settings"]["replicates"] < self.plan.replicates:
            # A reader of format 1 would take a last part that is still short for a whole one.
            settings = saved["settings"] | {"replicates": self.plan.replicates}
            self._write(saved | {"format": FORMAT, "settings": settings, "programs": programs})
        elif saved.get("programs") != programs:
            with suppress(OSError, InputError):  # a folder that is only read is checked each time
                self._write(saved | {"programs": programs})

    def _keep_apart(
        self, saved: dict[str, Any], fresh: dict[str, Any], revised: str, keeps: bool
    ) -> None:
        """Replicates by a statistic's earlier steps are reported whole, or else set aside."""
        cause = f"{self.path} holds replicates of {revised} by the steps of an earlier jaxmeta"
        if not keeps and all(self.load(part) for part in self.plan.parts(self.part_size)):
            warn(f"{cause}. The table is theirs; for the present steps, use a new folder.")
            return
        aside = f"earlier-{'-'.join(map(str, saved.get('revisions', {}).values())) or 1}"
        (self.path / aside).mkdir(exist_ok=True)
        self._write(saved, aside)
        for name in (PARTS, TABLE, REPLICATES):
            if (self.path / name).exists():
                (self.path / name).rename(self.path / aside / name)
        self._write(fresh | {"part_size": self.part_size})
        warn(
            f"{cause}, which cannot be mixed with new ones. They have been moved to "
            f"{self.path / aside}, and the study starts again on the same data."
        )

    def _file(self, part: Part) -> Path:
        return self.path / PARTS / f"{self.plan.grid.name_of(part.cell)}-{part.start}.npz"

    def load(self, part: Part) -> Tally | None:
        """None if it is missing, damaged, or the short last part of a run with fewer replicates."""
        try:
            with np.load(io.BytesIO(self._file(part).read_bytes())) as saved:
                tally = {name: saved[name] for name in ALWAYS_SAVED.union(saved)}
        except FileNotFoundError:
            return None
        except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError):
            warn(f"{self._file(part)} is damaged, and is computed again.")
            return None
        return tally if size_of(tally) == part.stop - part.start else None

    def save(self, part: Part, tally: Tally) -> None:
        content, nothing = io.BytesIO(), np.zeros((len(self.plan.methods), 0))
        # A folder of format 1 stays one, whose parts have widths even if there are none.
        np.savez_compressed(content, **{"width_sums": nothing, "width_bins": nothing, **tally})
        write_atomically(self._file(part), content.getvalue())

    def save_table(self, table: pd.DataFrame) -> None:
        write_csv(table, self.path / TABLE)

"""The replicates themselves: a Parquet file for each part, joined at the end."""

import io
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.writing import TEMPORARY_SUFFIX, write_atomically
from jaxmeta.simulation.kernel import CAUSES, Findings
from jaxmeta.simulation.plan import Part, Plan


class Replicates:
    def __init__(self, folder: Path, plan: Plan, part_size: int) -> None:
        folder.mkdir(exist_ok=True)
        self.folder, self.plan, self.part_size = folder, plan, part_size

    def _file(self, part: Part) -> Path:
        return self.folder / f"{self.plan.grid.name_of(part.cell)}-{part.start}.parquet"

    def has(self, part: Part) -> bool:
        """Whether it is there and whole. A run with fewer replicates may have left it short."""
        import polars as pl

        try:
            saved = pl.read_parquet(io.BytesIO(self._file(part).read_bytes()))
        except (FileNotFoundError, pl.exceptions.PolarsError):
            return False
        return saved["replicate"].max() == part.stop - 1

    def save(self, part: Part, findings: list[Findings]) -> None:
        import polars as pl

        causes, frames = np.array(["", *CAUSES]), []
        for place, null in enumerate(self.plan.null_columns, 1):
            for name, found in zip(self.plan.methods, findings, strict=True):
                given = {**self.plan.labels(part.cell), **null, "method": name}
                labels = {n: np.full(part.stop - part.start, value) for n, value in given.items()}
                columns: dict[str, Any] = {
                    "replicate": np.arange(part.start, part.stop),
                    "estimate": found.estimate,
                    "se": found.se,
                    "tau2": found.tau2 if self.plan.has_tau2 else None,
                    "pvalue": found.pvalues[:, 0],
                    "null_pvalue": found.pvalues[:, place] if self.plan.nulls else None,
                    "lower": found.lower,
                    "upper": found.upper,
                    "tau2_covered": found.tau2_covered,
                }
                columns = {n: _blanked(a, found) for n, a in columns.items() if a is not None}
                frames.append(pl.DataFrame(labels | columns | {"failure": causes[found.failure]}))
        content = io.BytesIO()
        pl.concat(frames).sort("replicate", maintain_order=True).write_parquet(content)
        write_atomically(self._file(part), content.getvalue())

    def _scan(self) -> Any:
        import polars as pl

        order = {cell: place for place, cell in enumerate(self.plan.cells)}
        parts = sorted(self.plan.parts(self.part_size), key=lambda part: order[part.cell])
        return pl.scan_parquet([self._file(part) for part in parts], glob=False)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({column.name: column.to_numpy() for column in self._scan().collect()})

    def write(self, target: Path) -> None:
        """As one file, streamed, which appears whole or not at all."""
        draft = target.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
        try:
            self._scan().sink_parquet(draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def _blanked(array: np.ndarray, found: Findings) -> np.ndarray:
    """A failed replicate has no numbers, so that means over these rows are the table's."""
    return np.where(found.failure > 0, np.nan, array) if array.dtype.kind == "f" else array

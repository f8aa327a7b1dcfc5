"""Peak memory for files that are small on disk and large unpacked."""

import gzip
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from bench.common import Row

MOST_MIB = 1.2 * 1024
STRAY_CELLS = Path(__file__).parent.parent / "tests/data/tables/stray-cells.xls"
SCRIPT = """
import re, sys, jaxmeta as jm
try:
    outcome = f"{len(jm.fit_table(sys.argv[1]).studies):,} studies fitted"
except ValueError as error:
    outcome = str(error).partition(". ")[0]
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1], outcome)
"""


def files(folder: Path) -> Iterator[tuple[str, Path]]:
    yield "xls with stray cells in ten sheets", STRAY_CELLS
    path, text = folder / "table", "word " * 2000
    for rows in (19_000, 100_000):
        table = pl.select(yi=pl.int_range(rows) % 7, vi=1)
        notes = pl.format("{}{}", pl.int_range(rows), pl.lit(text))
        table.with_columns(notes=notes).write_parquet(path)
        yield f"Parquet with {rows // 100:,} MB of text", path
        table.with_columns(notes=pl.lit(text)).write_parquet(path)
        yield f"Parquet with {rows // 100:,} MB of one text repeated", path
        with gzip.open(path, "wt", compresslevel=1) as file:
            file.write("yi,vi,notes\n")
            file.writelines(f"{row % 7},1,{text}\n" for row in range(rows))
        yield f"Gzipped CSV of {rows // 100:,} MB", path


def memory() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for case, path in files(Path(folder)):
            printed = subprocess.check_output([sys.executable, "-c", SCRIPT, path], text=True)
            peak, outcome = printed.strip().split(" ", 1)
            mib = int(peak) / 1024
            yield Row(case, f"{mib:.0f} MiB. {outcome}", "at most 1.2 GiB", mib <= MOST_MIB)

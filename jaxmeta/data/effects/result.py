"""What both ways of getting effects return."""

from typing import NamedTuple

import numpy as np

from jaxmeta.data.notes import Note
from jaxmeta.data.scales import Scale
from jaxmeta.data.table import Column


class Effects(NamedTuple):
    """An effect and a variance for each row. They mean nothing where an input is NaN."""

    y: Column
    v: Column
    scale: Scale
    inputs: dict[str, Column]  # the columns that they came from, with NaN where a row lacks one
    remarks: dict[Note, np.ndarray]  # a sentence with {} for the studies, and a mask of them
    summaries: dict[str, Column] | None = None  # by role

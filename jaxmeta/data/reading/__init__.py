"""From a file, as people save it, to a table of cells."""

from jaxmeta.data.reading.read import read_table
from jaxmeta.data.reading.source import Source

__all__ = ["Source", "read_table"]

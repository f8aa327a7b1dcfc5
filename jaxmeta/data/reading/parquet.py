"""Parquet files. Not read by pyarrow: once that is installed, pandas loads it for every analysis.

Polars tells neither the unpacked size of a column nor the order of categories that pandas
saved, so those come from the file's Thrift structures, whose fields go by number.
"""

import io
from typing import Any

import cramjam
import pandas as pd
import polars as pl
from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TFileObjectTransport

from jaxmeta.data import limits
from jaxmeta.data.reading.frames import from_polars

# Fields of FileMetaData, RowGroup and ColumnChunk; of ColumnMetaData; and of PageHeader.
_ROW_GROUPS, _WRITER, _CHUNKS, _ABOUT = 4, 6, 1, 3
_TYPE, _PATH, _CODEC, _UNPACKED_BYTES, _DICTIONARY_OFFSET, _SIZES = 1, 3, 4, 6, 11, 16
_PAGE_UNPACKED_BYTES, _PAGE_BYTES = 2, 3
_TEXT_BYTES = 1  # the field of SizeStatistics, which older files lack
_BYTE_ARRAY = 6  # the type that holds text
_CODECS: dict[int, Any] = {
    0: lambda page, unpacked: io.BytesIO(page).readinto(unpacked),
    1: cramjam.snappy.decompress_raw_into,
    2: cramjam.gzip.decompress_into,
    4: cramjam.brotli.decompress_into,
    6: cramjam.zstd.decompress_into,
    7: lambda page, unpacked: cramjam.lz4.decompress_block_into(page, unpacked, len(unpacked)),
}
_TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_SCALARS = {TType.I32: "readI32", TType.I64: "readI64", TType.STRING: "readBinary"}


def read_parquet(content: bytes) -> pd.DataFrame:
    scan = pl.scan_parquet(io.BytesIO(content))
    schema = scan.collect_schema()
    limits.check_dataset_size(scan.select(pl.len()).collect().item(), len(schema))
    flat = [name for name, kind in schema.items() if not kind.is_nested() and kind != pl.Binary]
    file = io.BytesIO(content)
    file.seek(-8 - int.from_bytes(content[-8:-4], "little"), io.SEEK_END)
    footer = _structure(file)
    chunks = [c[_ABOUT] for group in footer[_ROW_GROUPS] for c in group[_CHUNKS]]
    texts = [c for c in chunks if c[_TYPE] == _BYTE_ARRAY and c[_PATH][0].decode() in flat]
    limits.check_unpacked_size(
        sum(max(c[_UNPACKED_BYTES], c.get(_SIZES, {}).get(_TEXT_BYTES, 0)) for c in texts)
    )
    table = scan.select(pl.nth([i for i, name in enumerate(schema) if name in flat])).collect()
    # A dictionary holds a text once, however many rows have it.
    lengths = (c.cast(pl.String).str.len_bytes() for c in table if c.dtype in _TEXT_TYPES)
    limits.check_unpacked_size(sum(int(length.cast(pl.Int64).sum()) for length in lengths))

    frame = from_polars(table)
    keeps_order = not footer.get(_WRITER, b"").startswith(b"Polars")  # which has Enum for that
    for name in (name for name in flat if schema[name] == pl.Categorical and keeps_order):
        order = [level for c in texts if c[_PATH] == [name.encode()] for level in _levels(file, c)]
        levels = dict.fromkeys([*order, *sorted(frame[name].dropna().unique())])
        frame[name] = pd.Categorical(frame[name], list(levels))
    # pandas saves an index that has no name under this one.
    if "__index_level_0__" in frame:
        frame.insert(0, "", frame.pop("__index_level_0__"))
    return frame


def _levels(file: io.BytesIO, chunk: dict[int, Any]) -> list[str]:
    """Those of a column's dictionary page, in their order."""
    if not chunk.get(_DICTIONARY_OFFSET) or chunk[_CODEC] not in _CODECS:
        return []
    file.seek(chunk[_DICTIONARY_OFFSET])
    header = _structure(file)
    unpacked = bytearray(header[_PAGE_UNPACKED_BYTES])
    _CODECS[chunk[_CODEC]](file.read(header[_PAGE_BYTES]), unpacked)
    page, levels = io.BytesIO(unpacked), []
    while length := page.read(4):
        levels.append(page.read(int.from_bytes(length, "little")).decode())
    return levels


def _structure(file: io.BytesIO) -> dict[int, Any]:
    protocol = TCompactProtocol(TFileObjectTransport(file))

    def read(kind: int) -> Any:
        if kind == TType.STRUCT:
            protocol.readStructBegin()
            fields = {}
            while (field := protocol.readFieldBegin())[1] != TType.STOP:
                fields[field[2]] = read(field[1])
                protocol.readFieldEnd()
            protocol.readStructEnd()
            return fields
        if kind == TType.LIST:
            kind, count = protocol.readListBegin()
            items = [read(kind) for _ in range(count)]
            protocol.readListEnd()
            return items
        return getattr(protocol, _SCALARS[kind])() if kind in _SCALARS else protocol.skip(kind)

    return read(TType.STRUCT)

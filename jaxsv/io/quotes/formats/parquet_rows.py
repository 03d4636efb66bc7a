"""The rows of a Parquet file, from pyarrow. This runs `isolated`."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsv.io.quotes.formats.sheet import BATCH_CELLS, as_cell, shared


class Shape(NamedTuple):
    """Comes first: what the file says of itself."""

    height: int
    width: int
    size: int


class Batch(NamedTuple):
    """Comes before each list of rows is made: what they truly hold."""

    height: int
    size: int


def parquet_rows(content: bytes) -> Iterator[Any]:
    import pyarrow
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content), pre_buffer=False)
    stated = file.metadata
    size = sum(stated.row_group(i).total_byte_size for i in range(stated.num_row_groups))
    yield Shape(stated.num_rows, stated.num_columns, size)
    index = _pandas_index(file.schema_arrow)
    step = 1 + BATCH_CELLS // max(1, stated.num_columns)
    for number, batch in enumerate(file.iter_batches(step, use_threads=False)):
        yield Batch(batch.num_rows, batch.nbytes)
        table = pyarrow.Table.from_batches([batch]).flatten()
        names = table.column_names
        order = sorted(range(len(names)), key=lambda j: names[j] not in index)
        if not number:
            yield [tuple(_heading(names[j]) for j in order)]
        yield shared(zip(*(_cells(table.column(j)) for j in order), strict=True))


def _pandas_index(schema: Any) -> list[str]:
    """pandas writes a frame's index last, and a grid needs it first."""
    described = json.loads((schema.metadata or {}).get(b"pandas", b"{}"))
    return [name for name in described.get("index_columns", ()) if isinstance(name, str)]


def _heading(name: str) -> str | float:
    return "" if name.startswith("__index_level_") else as_cell(name)


def _cells(column: Any) -> list[str | float]:
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if types.is_nested(kind):
        return [""] * len(column)
    if types.is_float32(kind):  # by its shortest digits, so that a strike of 2.95 stays that
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    elif types.is_timestamp(kind):  # Python has no nanoseconds, and pyarrow would load pandas
        column = column.cast(pyarrow.timestamp("s", kind.tz), safe=False)
    elif types.is_duration(kind):
        column = column.cast(pyarrow.duration("s"), safe=False)
    if types.is_temporal(kind):  # which repeat, and are slow to convert
        distinct = column.combine_chunks().dictionary_encode(null_encoding="encode")
        known = [_time(value) for value in distinct.dictionary]
        return [known[index] for index in distinct.indices.to_pylist()]
    values = column.to_pylist()
    if types.is_binary(kind) or types.is_large_binary(kind):  # text, from older writers
        values = [(value or b"").decode(errors="replace") for value in values]
    return list(map(as_cell, values))


def _time(value: Any) -> str | float:
    try:
        return as_cell(value.as_py())
    except OverflowError:
        return ""

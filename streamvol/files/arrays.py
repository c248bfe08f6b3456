"""NumPy arrays to Arrow and back.

pyarrow's own conversions import pandas to ask whether they were given a Series, which takes
longer than reading most files. These go through the buffers instead.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Column = Any  # An Arrow array, chunked or not.


def to_arrow(values: NDArray[Any], kind: pa.DataType = None, valid: Mask | None = None) -> pa.Array:
    """Numbers as an Arrow array, null wherever `valid` is false."""
    bitmap = None if valid is None or valid.all() else _bits(valid)
    data = _bits(values) if values.dtype.kind == "b" else pa.py_buffer(np.ascontiguousarray(values))
    kind = kind or pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [bitmap, data])


def text_array(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def chunks_of(column: Column) -> list[pa.Array]:
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return [chunk for chunk in chunks if len(chunk)]


def joined(parts: Sequence[NDArray[Any]], dtype: Any) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])


def neighbours(series: Integers, usable: Mask) -> tuple[Integers, Integers]:
    """Pair each usable row with the next usable row of its series."""
    rows = np.flatnonzero(usable)[np.argsort(series[usable], kind="stable")]
    within = series[rows[1:]] == series[rows[:-1]]
    return rows[:-1][within], rows[1:][within]


def distinct_texts(column: Column) -> tuple[list[str], Integers]:
    """A column's distinct values as text, with "" for null, and each row's index into them."""
    column = pa.chunked_array(chunks_of(column), column.type)
    coded = column.dictionary_encode().unify_dictionaries()
    if not len(coded):
        return [], np.empty(0, np.int64)
    texts = [text or "" for text in chunks_of(coded)[0].dictionary.cast(pa.string()).to_pylist()]
    parts = [chunk.indices.cast(pa.int64()) for chunk in chunks_of(coded)]
    codes = joined([to_numpy(part, np.int64, len(texts)) for part in parts], np.int64)
    return ([*texts, ""] if coded.null_count else texts), codes


def to_numpy(column: Column, dtype: Any, null: Any) -> NDArray[Any]:
    """A column whose values are stored as `dtype`, with `null` for its nulls. May be a view."""
    if not (chunks := chunks_of(column)):
        return np.empty(0, dtype)
    whole = chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
    return _chunk_to_numpy(whole, np.dtype(dtype), null)


def to_mask(column: Column) -> Mask:
    """Booleans, with null as false."""
    return to_numpy(column, bool, False)


def _chunk_to_numpy(chunk: pa.Array, dtype: np.dtype[Any], null: Any) -> NDArray[Any]:
    bitmap, data = chunk.buffers()[:2]
    if dtype.kind == "b":
        values = _unpacked(data, chunk)
    else:
        values = np.frombuffer(data, dtype, len(chunk), chunk.offset * dtype.itemsize)
    return np.where(_unpacked(bitmap, chunk), values, null) if chunk.null_count else values


def _bits(mask: Mask) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


def _unpacked(bits: pa.Buffer, chunk: pa.Array) -> Mask:
    first, skip = divmod(chunk.offset, 8)
    packed = np.frombuffer(bits, np.uint8)[first:]
    return np.unpackbits(packed, count=skip + len(chunk), bitorder="little")[skip:].view(bool)

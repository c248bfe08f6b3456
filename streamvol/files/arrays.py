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


def to_arrow(values: NDArray[Any], kind: pa.DataType = None, valid: Mask | None = None) -> pa.Array:
    """Numbers as an Arrow array, null wherever `valid` is false."""
    bitmap = None if valid is None or valid.all() else _bits(valid)
    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    kind = kind or pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [bitmap, data])


def text_array(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def text_scalar(text: str) -> pa.Scalar:
    return text_array([text])[0]


def to_numpy(column: pa.Array | pa.ChunkedArray, dtype: Any, null: Any) -> NDArray[Any]:
    """A column whose values are stored as `dtype`, with `null` for its nulls. May be a view."""
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    parts = [_chunk_to_numpy(chunk, np.dtype(dtype), null) for chunk in chunks if len(chunk)]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])


def to_mask(column: pa.Array | pa.ChunkedArray) -> Mask:
    """Booleans, with null as false."""
    return to_numpy(column, bool, False)


def _chunk_to_numpy(chunk: pa.Array, dtype: np.dtype[Any], null: Any) -> NDArray[Any]:
    bitmap, data = chunk.buffers()[:2]
    if dtype == bool:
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

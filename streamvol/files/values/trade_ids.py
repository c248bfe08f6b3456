"""A column of trades' ids, as the numbers that the engine takes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvol.data.trades import NO_ID, id_number
from streamvol.files.arrays import Column, Integers, distinct_texts, is_text, to_mask, to_numpy
from streamvol.files.values.numbers import is_missing, read_numbers


def read_ids(column: Column) -> Integers:
    if pa.types.is_floating(column.type):
        # Whole numbers with gaps come so from pandas. From 2**53, neighbours may have merged.
        numbers = read_numbers(column)
        exact = (numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers))
        return np.where(exact, numbers, NO_ID).astype(np.int64)
    if pa.types.is_integer(column.type) or _are_digits(column):
        ids: Integers = to_numpy(column.cast(pa.int64(), safe=False), np.int64, NO_ID)
        if np.count_nonzero(ids < 0) == column.null_count:
            return ids
    texts, codes = distinct_texts(column)
    each = np.array([id_number(text.strip()) for text in texts], np.int64)
    return np.where(is_missing(column), NO_ID, each[codes])


def _are_digits(column: Column) -> bool:
    if not is_text(column.type) or not to_mask(pc.ascii_is_decimal(column)).all():
        return False
    return bool((pc.max(pc.binary_length(column)).as_py() or 0) < len(str(2**63)))

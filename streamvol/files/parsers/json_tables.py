"""JSON Lines, and the table inside a JSON document."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec
import pyarrow as pa
from pyarrow import json as arrow_json

from streamvol.common.errors import InputError
from streamvol.common.text import printable, quoted
from streamvol.files.arrays import text_array
from streamvol.files.parsers.cells import cell_text, raw_table_of_rows
from streamvol.files.parsers.header import TableKind
from streamvol.files.parsers.raw_table import NoRowsError, RawTable, check_width
from streamvol.files.values.date_text import looks_like_date
from streamvol.files.values.vocabulary import meaning

MAX_DEPTH = 6  # How far into a document the table may lie.
MAX_CELLS = 200_000_000

_START = re.compile(rb"\s*(```\w*\s*|//.*\s*)?(\{\s*[\"'}]|\[\s*[\[{\]\d])")
_FENCE = re.compile(rb"\A\s*```\w*|```\s*\Z")
# Python's json module writes these, though they are not JSON.
_NOT_A_NUMBER = re.compile(rb"(?<=[:,\[])(\s*)(NaN|-?Infinity)(?=\s*[,\]}])")
_LARGE = 2**20


def is_json(text: bytes) -> bool:
    return bool(_START.match(text))


def read_json(text: bytes, kind: TableKind) -> RawTable:
    if len(text) > _LARGE and (raw_table := _uniform_lines(text)):
        return raw_table
    if b"```" in text:
        text = _FENCE.sub(b"", text)
    if b"NaN" in text or b"Infinity" in text:
        text = _NOT_A_NUMBER.sub(rb"\1null", text)
    try:
        document = _decoded(text)
    except InputError:
        first = text.lstrip().partition(b"\n")[0].partition(b"\r")[0].strip()
        if len(first) == len(text.strip()) or first[-1:] not in (b"}", b"]"):
            raise
        return _lines(text, kind)
    if document == []:
        raise NoRowsError("has no rows")
    if (raw_table := _table_in(document, MAX_DEPTH, kind)) is None:
        raise InputError(
            f"no {kind.contents} were found in its JSON, which starts {quoted(text.lstrip())[1:]}"
        )
    return raw_table


def _decoded(text: bytes, line: int = 1) -> Any:
    try:
        return msgspec.json.decode(text)
    except RecursionError:
        raise InputError(f"line {line:,}: the JSON is nested too deeply") from None
    except (msgspec.DecodeError, ValueError) as error:
        cause, _, byte = str(error).removeprefix("JSON is malformed: ").partition(" (byte ")
        line += text.count(b"\n", 0, int(byte.rstrip(")")) if byte else len(text.rstrip()))
        raise InputError(f"line {line:,} is not valid JSON: {printable(cause)}") from None


def _uniform_lines(text: bytes) -> RawTable | None:
    """The fast way, for flat lines that all have the keys and types of the first."""
    with suppress(InputError, pa.ArrowException):
        first = _decoded(text[:_LARGE].partition(b"\n")[0])
        if not isinstance(first, dict) or not all(map(_is_scalar, first.values())):
            return None
        # Left to itself, Arrow would read times and forget whether they had a zone.
        texts = pa.schema([(key, pa.string()) for key, v in first.items() if isinstance(v, str)])
        options = arrow_json.ParseOptions(explicit_schema=texts)
        table = arrow_json.read_json(pa.BufferReader(text), parse_options=options)
        if table.num_columns == len(first):
            return RawTable(list(first), [table[key] for key in first], row_word="record")
    return None


def _lines(text: bytes, kind: TableKind) -> RawTable:
    records: list[Any] = []
    for number, line in enumerate(text.splitlines(), 1):
        if line := line.strip().rstrip(b","):
            value = _decoded(line, number)
            is_batch = isinstance(value, list) and not any(map(_is_scalar, value))
            records += value if is_batch else [value]
    if (raw_table := _table_in(records, 1, kind)) is None:
        raise InputError("its lines of JSON are not all objects, or all arrays")
    return raw_table


def _is_scalar(value: object) -> bool:
    return not isinstance(value, dict | list)


def _table_in(value: Any, depth: int, kind: TableKind) -> RawTable | None:
    if isinstance(value, list):
        return _from_list(value, depth, kind)
    if not isinstance(value, dict) or not value or not depth:
        return None
    if records := kind.records_in(value):
        return _from_records(records)
    raw_table = _from_object(value) or _only_table(value, depth, kind)
    if raw_table is None and any(meaning(key).role == "close" for key in value):
        return _from_records([value])
    if raw_table is not None and raw_table.symbol is None:
        raw_table.symbol = _stated_symbol(value)
    return raw_table


def _from_list(items: list[Any], depth: int, kind: TableKind) -> RawTable | None:
    items = [item for item in items if item is not None]
    if items and all(isinstance(item, list) for item in items):
        return raw_table_of_rows([[*map(cell_text, item)] for item in items], kind)
    if not items or not all(isinstance(item, dict) for item in items):
        return None
    wrapped = _table_in(items[0], depth - 1, kind) if len(items) == 1 else None
    return wrapped or _from_records(items)


def _from_object(value: dict[str, Any]) -> RawTable | None:
    """The shapes in which an object is itself a table, among them those that pandas writes."""
    names = value.get("columns") or value.get("column_names") or value.get("fields")
    if isinstance(names, list) and isinstance(value.get("data"), list):
        rows = [row for row in value["data"] if isinstance(row, list)]
        records = [dict(zip(map(str, names), row, strict=False)) for row in rows]
        if isinstance(index := value.get("index"), list) and len(index) == len(records):
            records = [{"index": time, **row} for time, row in zip(index, records, strict=True)]
        return _from_records(records)
    if all(map(_is_time_key, list(value)[:20])):
        return _from_records(
            [
                {"time": key, **(v if isinstance(v, dict) else {"close": v})}
                for key, v in value.items()
            ]
        )
    if all(isinstance(v, dict) and v and _is_row_key(next(iter(v))) for v in value.values()):
        keys = dict.fromkeys(key for column in value.values() for key in column)
        if all(_is_scalar(next(iter(column.values()))) for column in value.values()):
            return _from_records(
                [{"index": k, **{n: v.get(k) for n, v in value.items()}} for k in keys]
            )
    lists = dict(_columns_in(value, 0))
    times = next((v for key, v in lists.items() if meaning(key).role == "time"), None)
    if times is None:
        times = next((v for v in lists.values() if looks_like_date(str(v[0]))), [])
    columns = [(key, v) for key, v in _columns_in(value, MAX_DEPTH) if len(v) == len(times)]
    if len(columns) > 1:
        texts = [text_array([*map(cell_text, cells)]) for _, cells in columns]
        return RawTable([key for key, _ in columns], texts)
    return None


def _columns_in(value: dict[str, Any], depth: int) -> Iterator[tuple[str, list[Any]]]:
    """The lists of plain values in an object, and in those within it."""
    for key, item in value.items():
        inner = item[0] if isinstance(item, list) and len(item) == 1 else item
        if isinstance(item, list) and item and _is_scalar(item[0]):
            yield key, item
        elif isinstance(inner, dict) and depth:
            yield from _columns_in(inner, depth - 1)


def _is_time_key(key: str) -> bool:
    return looks_like_date(key) or bool(re.fullmatch(r"-?\d{8,}", key))


def _is_row_key(key: str) -> bool:
    return key.isdigit() or _is_time_key(key)


def _only_table(value: dict[str, Any], depth: int, kind: TableKind) -> RawTable | None:
    lists = {k: v for k, v in value.items() if isinstance(v, list) and v and isinstance(v[0], dict)}
    if len(lists) == len(value) and all(key.isupper() for key in lists):
        rows = [(symbol, row) for symbol in lists for row in lists[symbol] if isinstance(row, dict)]
        return _from_records([{"symbol": symbol, **row} for symbol, row in rows])
    tables = {
        key: raw_table
        for key, item in value.items()
        if (raw_table := _table_in(item, depth - 1, kind))
    }
    if len(tables) > 1:
        tables = {
            key: raw_table for key, raw_table in tables.items() if _is_wanted(key, raw_table, kind)
        } or tables
    if len(tables) > 1:
        names = ", ".join(map(quoted, list(tables)[:8]))
        raise InputError(
            f"its JSON holds several tables, {names}; save the one of {kind.contents} alone"
        )
    return next(iter(tables.values()), None)


def _is_wanted(key: str, raw_table: RawTable, kind: TableKind) -> bool:
    """The key may say what the table holds, and its times may have no name."""
    return len(raw_table) > 1 and kind.is_named_by(["time", key, *raw_table.names])


def _stated_symbol(value: dict[str, Any]) -> str | None:
    for holder in (value, *(item for item in value.values() if isinstance(item, dict))):
        for key, item in holder.items():
            if isinstance(item, str) and len(key) > 1 and meaning(key) == ("symbol", 0):
                return item
    return None


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """The keys of objects within a record are its own, with a prefix if two objects share them."""
    inner = {key: value for key, value in record.items() if isinstance(value, dict)}
    if not inner:
        return record
    uses = Counter(name for value in inner.values() for name in value)
    return {key: value for key, value in record.items() if key not in inner} | {
        f"{key}.{name}" if uses[name] > 1 else name: item
        for key, value in inner.items()
        for name, item in value.items()
    }


def _from_records(records: list[dict[str, Any]]) -> RawTable:
    """Keys that differ only in case are one column, unless they are initials or in one record."""
    rivals = {
        folded
        for keys in {tuple(record) for record in records}
        for folded, count in Counter(key.strip().casefold() for key in keys).items()
        if count > 1
    }
    names: dict[str, str] = {}
    columns: dict[str, list[str]] = {}

    def put(row: int, key: str, value: object) -> None:
        folded = key.strip().casefold()
        name = names.setdefault(key if len(key) < 2 or folded in rivals else folded, key.strip())
        if name not in columns:
            check_width(len(columns) + 1)
            if (len(columns) + 1) * len(records) > MAX_CELLS:
                raise InputError(f"its JSON makes a table of more than {MAX_CELLS:,} cells")
            columns[name] = [""] * len(records)
        columns[name][row] = cell_text(value) if _is_scalar(value) else ""

    for row, record in enumerate(records):
        for key, value in _flattened(record).items():
            put(row, key, value)
    return RawTable(list(columns), [*map(text_array, columns.values())], row_word="record")

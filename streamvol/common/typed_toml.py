"""TOML files read into msgspec structs, with errors that name the key and suggest a mend."""

import re
import tomllib
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from streamvol.common.errors import InputError
from streamvol.common.text import marked_encoding, printable, quoted, suggestion

MAX_BYTES = 16 * 1024 * 1024

_TYPE_NAMES = {
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
}


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, untyped."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES // 2**20} MiB, the limit for settings")
    return parse_toml(raw, str(path))


def parse_toml(raw: bytes, place: str) -> dict[str, Any]:
    encoding = marked_encoding(raw) or "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{place}: line {line} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{place}: holds zero bytes, as UTF-16 does; save the file as UTF-8")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{place}: nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{place}: not valid TOML: {error}{_hint(text, error)}") from None


def convert[T](tables: object, kind: type[T], place: str) -> T:
    """Check untyped tables against a struct. A struct's own checks raise `InputError`."""
    try:
        _check_names(tables, inspect.type_info(kind), "")
        return msgspec.convert(tables, kind)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except msgspec.ValidationError as error:
        raise InputError(f"{place}: {_reworded(str(error))}") from None


def _hint(text: str, error: ValueError) -> str:
    """Name the usual culprits, without showing a line that may hold a secret."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[“”‘’]", line):
        return "; use straight quotes"
    if "\xa0" in line:
        return "; the line has a no-break space"
    if "\\" in line:
        return "; put text with backslashes in single quotes"
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return "; write true or false in lower case"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write numbers with a decimal point and no commas"
    return ""


def _check_names(value: object, kind: inspect.Type, path: str) -> None:
    """Refuse unknown keys and choices here, since msgspec's own errors suggest nothing."""
    if isinstance(kind, inspect.UnionType):
        for member in kind.types:
            _check_names(value, member, path)
    elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
        fields = {field.encode_name: field.type for field in kind.fields}
        for key, item in value.items():
            name = f"{path}.{key}" if path else key
            if key not in fields:
                home = _home_of(key, fields)
                advice = f"did you mean '{home}.{key}'?" if home else suggestion(key, fields)
                raise InputError(f"unknown key {quoted(name)}; {advice}")
            _check_names(item, fields[key], name)
    elif isinstance(kind, inspect.DictType) and isinstance(value, dict):
        for key, item in value.items():
            _check_names(item, kind.value_type, f"{path}.{key}")
    elif isinstance(kind, inspect.CollectionType) and isinstance(value, list):
        for position, item in enumerate(value):
            _check_names(item, kind.item_type, f"{path}[{position}]")
    elif isinstance(kind, inspect.LiteralType) and value not in (*kind.values, None):
        advice = suggestion(str(value), map(str, kind.values))
        raise InputError(f"{printable(path)}: {quoted(value)} is not known; {advice}")


def _home_of(key: str, fields: dict[str, inspect.Type]) -> str | None:
    """The inner table that has this key, for one that was put a level too high."""
    tables = {name: kind for name, kind in fields.items() if isinstance(kind, inspect.StructType)}
    homes = (name for name, kind in tables.items() if key in {f.encode_name for f in kind.fields})
    return next(homes, None)


def _reworded(message: str) -> str:
    problem, _, path = message.partition(" - at `$")
    problem = problem.replace(" | null", "").replace("Object missing required field", "missing")
    for name, plain in _TYPE_NAMES.items():
        problem = problem.replace(name, plain)
    problem = re.sub("^Expected", "expected", problem)
    return printable(f"{path.strip('.`')}: {problem}" if path else problem)

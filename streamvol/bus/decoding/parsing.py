"""A message's bytes as JSON values, within limits."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from streamvol.common.errors import RejectedError

MAX_DEPTH = 64
MAX_BARS = 250_000
MAX_VALUES = 2_500_000

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


def parse_json(
    payload: bytes, make_object: Callable[[list[tuple[str, Any]]], object] | None = None
) -> Any:
    """Parse leniently, so that one NaN or bad byte spoils its own bar and not its neighbours.

    `make_object` is given each object's keys and values, with any repeats.
    """
    payload = _as_utf8(payload)
    containers = payload.count(b"[") + payload.count(b"{")
    if containers > MAX_DEPTH and _depth(payload) > MAX_DEPTH:
        raise RejectedError("too_deep", f"the message is nested over {MAX_DEPTH} deep")
    # A few megabytes of [[],[],...] would otherwise become a gigabyte of objects.
    if containers > 2 * MAX_BARS or payload.count(b",") > MAX_VALUES:
        raise RejectedError(
            "too_large",
            f"the message has over {MAX_VALUES:,} values, or {2 * MAX_BARS:,} arrays and objects",
        )
    if make_object is None:
        with suppress(ValueError, msgspec.DecodeError):
            return msgspec.json.decode(payload)
    text = payload.decode(errors="surrogateescape")
    try:
        return json.loads(text, parse_int=_integer, object_pairs_hook=make_object)
    except json.JSONDecodeError as error:
        raise RejectedError("not_json", _fault(payload, error)) from None


def _as_utf8(payload: bytes) -> bytes:
    encoding = json.detect_encoding(payload)
    if encoding == "utf-8":
        return payload
    try:
        return payload.decode(encoding).encode()
    except UnicodeError:
        raise RejectedError("not_json", "the message is not UTF-8") from None


def _depth(payload: bytes) -> int:
    unescaped = payload.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    in_text = np.logical_xor.accumulate(marks == ord('"'))
    return int(_STEPS[marks[~in_text]].cumsum(dtype=np.int32).max(initial=0))


def _integer(digits: str) -> float:
    """Python refuses to convert thousands of digits. As a float they are merely infinite."""
    return int(digits) if len(digits) < 100 else float(digits)


def _fault(payload: bytes, error: json.JSONDecodeError) -> str:
    if not payload.strip():
        return "the message is empty"
    try:
        payload.decode()
    except UnicodeDecodeError:
        return "the message is not UTF-8"
    return f"the message is not JSON: {error.msg.removesuffix(' at')} at character {error.pos + 1}"

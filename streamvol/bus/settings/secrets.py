"""Secrets: how settings give them, and how they are kept out of what we print."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

import msgspec

from streamvol.common.errors import InputError
from streamvol.common.text import printable

MASK = "***"

_MAX_FILE_BYTES = 64 * 1024
_TELLING_LENGTH = 8  # This much of a secret is masked even when the rest was cut off.
_ROTATIONS_MASKED = 8


class SecretPlace(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Where a secret is kept: `{ env = "NAME" }` or `{ file = "PATH" }`."""

    env: str | None = None
    file: str | None = None

    def __post_init__(self) -> None:
        if bool(self.env) == bool(self.file):
            raise InputError("give one of env and file")


Secret = str | SecretPlace


def reveal(secret: Secret, key: str) -> str:
    """The secret's value. `key` names the setting in errors."""
    if isinstance(secret, str):
        return secret
    if secret.file:
        return _read(secret.file, key)
    if value := os.environ.get(secret.env or "", "").strip("\r\n"):
        return value
    raise InputError(printable(f"{key}: the environment variable {secret.env} is not set"))


def mask(secret: Secret) -> str | dict[str, str]:
    """What may be shown of a secret: where it is kept, and never its value."""
    if isinstance(secret, str):
        return MASK
    return {"file": secret.file} if secret.file else {"env": secret.env or ""}


def _read(name: str, key: str) -> str:
    try:
        with Path(name).expanduser().open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
        value = raw.decode("utf-8-sig").strip("\r\n")
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
    except ValueError, RuntimeError:
        problem = "is not a file of UTF-8 text"
    else:
        if value and len(raw) <= _MAX_FILE_BYTES:
            return value
        problem = "is too large to be a secret" if value else "is empty"
    raise InputError(printable(f"{key}: {name} {problem}"))


class Redactor:
    """Makes a peer's words fit to show: servers repeat what they were sent in their errors."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        self._rotations = [frozenset(secrets)]
        self._compile()

    def renew(self, fresh: Redactor) -> None:
        """Take rotated secrets. The old ones stay masked, since a connection may still use them."""
        if fresh._rotations[-1] != self._rotations[-1]:
            self._rotations = [*self._rotations, fresh._rotations[-1]][-_ROTATIONS_MASKED:]
            self._compile()

    def _compile(self) -> None:
        secrets = frozenset[str]().union(*self._rotations)
        forms = {form for secret in secrets if secret.strip() for form in _spellings(secret)}
        longest_first = sorted(forms, key=len, reverse=True)
        patterns = [_whole(form) for form in longest_first]
        patterns += [
            re.escape(form[:_TELLING_LENGTH]) + r"""[^\s"',]*"""
            for form in longest_first
            if len(form) > _TELLING_LENGTH
        ]
        patterns += [  # What is left of one at the end of a shortened quotation.
            re.escape(form[:length]) + r"(?=\.\.\.)"
            for form in longest_first
            for length in range(2, _TELLING_LENGTH)
        ]
        self._pattern = re.compile("|".join(patterns)) if patterns else None

    def __call__(self, text: str, limit: int = 300) -> str:
        text = text[: 4 * limit]
        text = printable(self._pattern.sub(MASK, text) if self._pattern else text)
        return text if len(text) <= limit else text[:limit] + "..."


def _spellings(secret: str) -> set[str]:
    in_json = json.dumps(secret)[1:-1]
    return {
        secret,
        in_json,
        in_json.replace("/", "\\/"),
        json.dumps(in_json)[1:-1],  # A JSON request quoted inside a JSON reply.
        json.dumps(secret, ensure_ascii=False)[1:-1],
        repr(secret)[1:-1],
        quote(secret, safe="", errors="replace"),
    }


def _whole(form: str) -> str:
    """A very short secret is masked only as a word, or it would shred every message."""
    return re.escape(form) if len(form) > 3 else rf"(?<!\w){re.escape(form)}(?!\w)"

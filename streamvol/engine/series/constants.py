"""A checksum of the estimators' constants, so that stored state notices a change in any."""

import importlib
import numbers
import pkgutil
import zlib
from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from streamvol.model import filter as filter_package

_MODULES = (
    *(f"model.filter.{module.name}" for module in pkgutil.iter_modules(filter_package.__path__)),
    *("model.forecast", "model.models", "model.season", "model.week"),
    *("engine.advance", "engine.measure", "engine.search_input"),
    *(f"engine.sessions.{name}" for name in ("clock", "hours", "intraday", "week")),
)


@cache
def constants_checksum() -> int:
    """To nine digits, since a table that is computed may differ by a bit between machines."""
    named = {
        (name, spelled)
        for module in _MODULES
        for name, value in vars(importlib.import_module(f"streamvol.{module}")).items()
        if name.isupper() and (spelled := " ".join(f"{each:.9g}" for each in _numbers(value)))
    }
    return zlib.crc32(repr(sorted(named)).encode())


def _numbers(value: object) -> Iterator[float]:
    if isinstance(value, np.ndarray | np.void):
        value = value.tolist()
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, numbers.Real):
        yield float(value)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _numbers(each)

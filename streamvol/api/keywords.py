"""The types of the keywords, and their way from a call to the engine and the reader."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, Literal, Protocol

lazy import pandas as pd

from streamvol.common.errors import InputError
from streamvol.common.text import quoted, suggestion
from streamvol.engine.options.options import Options
from streamvol.engine.step.parallel import MAX_THREADS
from streamvol.files.estimation import OPTION_NAMES, resolve_options
from streamvol.files.options import ReadOptions
from streamvol.model.models import Model, Params


class ArrowTable(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


type Data = "pd.Series[Any] | pd.DataFrame | ArrowTable | str | PathLike[str]"
GivenParams = str | PathLike[str] | Params
GivenModel = Literal["expou", "ou", "heston"] | Model
SeriesTables = list[dict[str, Any]] | tuple[Mapping[str, Any], ...]
Horizons = Iterable[int] | int | str
Levels = Iterable[float] | float | str
Intervals = Iterable[str] | str
Decimal = Literal[".", ","]
Returns = Literal["fraction", "percent", "log"]


def checked_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """From `locals()` at the top of a function that gathers mistyped keywords in `unknown`."""
    known = {k: v for k, v in arguments.items() if k not in ("self", "data", "unknown")}
    for name in arguments["unknown"]:
        raise InputError(f"unknown option {quoted(name)}; {suggestion(name, known)}")
    return known


def checked_threads(threads: object) -> int | None:
    if threads is None or (isinstance(threads, int) and 1 <= threads <= MAX_THREADS):
        return threads
    raise InputError(
        f"threads must be a whole number from 1 to {MAX_THREADS:,}, not {quoted(threads)}"
    )


def estimation_options(keywords: Mapping[str, Any]) -> Options:
    return resolve_options(**{name: keywords[name] for name in OPTION_NAMES})


def reading_options(keywords: Mapping[str, Any]) -> ReadOptions:
    return ReadOptions(**{k: v for k, v in keywords.items() if k in ReadOptions.__struct_fields__})

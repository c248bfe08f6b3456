"""`streamvol.read_state`: a state folder's results in memory."""

import os
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Never

lazy import pandas as pd
lazy import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.common.text import quoted, suggestion
lazy from streamvol.files.results.result_table import as_frame
lazy from streamvol.store.final_results import FinalResults, selection_of

_KEYWORDS = ("symbol", "interval", "start", "end", "latest", "as_of")


def read_state(
    folder: str | os.PathLike[str],
    *,
    symbol: str | Iterable[str] | None = None,
    interval: str | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    latest: bool = False,
    as_of: str | date | None = None,
    **unknown: Never,
) -> pd.DataFrame:
    """Read each bar's final result from a daemon's state folder, as `streamvol export` does.

    The daemon may be running, and the folder may be a backup or read-only. A time is a datetime, a
    date or RFC 3339 text, and is in UTC unless it states a zone.

    Args:
        folder: The daemon's state folder.
        symbol: Only the series of this symbol, or of these.
        interval: Only the series of this interval, such as "5m" or "1d".
        start: Only bars whose `time` is this or later.
        end: Only bars whose `time` is this or earlier. A date takes in its whole day.
        latest: Only the last such bar of each series.
        as_of: Give what this call would have given at that time. A date means its first moment.

    Returns:
        A row for each bar, with the archive's columns and each series in time order. A column is
        null where a row was made under settings, or by a release, that lacked it. Removed series
        are left out. `attrs["read"]` says how much was read, and whether older files have expired.

    Raises:
        InputError: A keyword is unknown or wrong, no series has the symbol or the interval, or a
            file of the folder is damaged or missing.

    Example:
        >>> import streamvol
        >>> try:
        ...     streamvol.read_state("nowhere", symbol="ACME", latest=True)
        ... except streamvol.InputError as error:
        ...     print(error)
        nowhere is not a state folder: it has no state.db
    """
    for name in unknown:
        raise InputError(f"unknown option {quoted(name)}; {suggestion(name, _KEYWORDS)}")
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path, not {quoted(folder)}")
    results = FinalResults(Path(folder), selection_of(symbol, interval, start, end, latest, as_of))
    tables = list(results.tables()) or [results.schema.empty_table()]
    frame = as_frame(pa.concat_tables(tables))
    frame.attrs["read"] = results.summary()
    return frame

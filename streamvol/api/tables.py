"""A caller's prices in, and a DataFrame of results out. pandas is loaded only here, when used."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial

lazy import pandas as pd

from streamvol.api.keywords import Data
from streamvol.common.errors import InputError
from streamvol.common.text import counted
from streamvol.data.results import Results
from streamvol.data.splits import ignored_splits
from streamvol.data.verdicts import Refusal
from streamvol.engine.building.odd_days import OddDays
from streamvol.engine.options.options import Options
from streamvol.files.options import ReadOptions
lazy from streamvol.files.frames import read_for_python, read_frame
lazy from streamvol.files.prices import Prices, read_prices
lazy from streamvol.files.results.result_table import as_frame, result_schema, result_table

_CALLER = 3  # A warning points at the line that called the public function.


def read_data(data: Data, options: ReadOptions) -> Prices:
    """Read a file or a frame, and warn of unread columns and of symbols that look alike."""
    if isinstance(data, str | os.PathLike):
        prices = read_for_python(partial(read_prices, [os.fsdecode(data)], options))
    else:
        prices = read_frame(data, options)
    for warning in dict.fromkeys(prices.warnings):
        warnings.warn(warning, stacklevel=_CALLER)
    return prices


def tell_refused(refused: Sequence[Refusal], has_bars: bool) -> None:
    if refused:
        counts = ", ".join(f"{n} {why}" for why, n in Counter(r.reason for r in refused).items())
        if not has_bars:
            raise InputError(f"no bar can be used ({counts}): {refused[0].detail}")
        warnings.warn(f"bars left out ({counts}): {refused[0].detail}", stacklevel=_CALLER)


def tell_ignored_splits(results: Results) -> None:
    if ignored := list(ignored_splits(results)):
        key, _, why = ignored[0]
        told = f"ignored {counted(len(ignored), 'split')}; {' '.join(key)}: {why}"
        warnings.warn(told, stacklevel=_CALLER)


def tell_odd_days(odd_days: OddDays) -> None:
    for warning in odd_days.warnings():
        warnings.warn(warning, stacklevel=_CALLER)


def result_frame(results: Results, options: Options, summaries: list[str]) -> pd.DataFrame:
    settings = options.describe()
    frame = as_frame(result_table(results, result_schema(options.layout, settings)))
    frame.attrs.update(settings=settings, read="\n".join(summaries))
    return frame

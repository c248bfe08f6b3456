"""Files of model parameters, as `calibrate` writes them and `--params` reads them."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import msgspec
import tomli_w

from streamvol.common.errors import InputError, located
from streamvol.common.text import quoted, suggestion
from streamvol.common.typed_toml import convert, read_toml
from streamvol.data.bars import SeriesKey, check_symbol
from streamvol.data.intervals import normalise_interval
from streamvol.data.message import Changes
from streamvol.engine.options.options import AUTO_PARAMS, PAPER_PARAMS, ParamChoice, check_params
from streamvol.model.models import Params

FORMAT = 1
MAX_SERIES = 10_000  # More would not fit in a settings file.

_NAMED = {"auto": AUTO_PARAMS, "paper": PAPER_PARAMS}
_HEADING = f"""\
# Model parameters from `streamvol calibrate`, for --params. All are for one bar of their series.
# Only m, alpha, k and drift are used. *_error is one standard error, and *_low to *_high is the
# 95% range. beta = k² / (2 alpha) is, for expou, the variance of the hidden log-volatility.
format = {FORMAT}
"""


class Fit(msgspec.Struct):
    m: float
    alpha: float
    k: float
    drift: float = 0.0
    # The rest is for the reader, and changes no estimate.
    beta: float | None = None
    m_error: float | None = None
    m_low: float | None = None
    m_high: float | None = None
    alpha_error: float | None = None
    alpha_low: float | None = None
    alpha_high: float | None = None
    k_error: float | None = None
    k_low: float | None = None
    k_high: float | None = None

    def params(self) -> Params:
        return Params(self.m, self.alpha, self.k, self.drift)


class SeriesFits(msgspec.Struct):
    """One series' parameters for each model, per bar."""

    symbol: str
    interval: str
    returns: int | None = None  # How many were fitted.
    expou: Fit | None = None
    ou: Fit | None = None
    heston: Fit | None = None
    changes: Changes | None = None  # Given if m and the drift are not log returns.


class ParamsFile(msgspec.Struct):
    format: int = FORMAT
    per_day: Fit | None = None  # For the series that are not listed.
    series: list[SeriesFits] = []


def write_params(file: BinaryIO, series: Iterable[SeriesFits]) -> None:
    file.write(_HEADING.encode())
    for fits in series:
        fields = _given(fits)
        models = {name: fit for name, fit in fields.items() if isinstance(fit, Fit)}
        tables = {"[series]": {name: v for name, v in fields.items() if name not in models}}
        tables |= {f"series.{name}": _given(fit) for name, fit in models.items()}
        for title, table in tables.items():
            file.write(f"\n[{title}]\n{tomli_w.dumps(table)}".encode())


def _given(struct: msgspec.Struct) -> dict[str, object]:
    return {name: v for name, v in msgspec.structs.asdict(struct).items() if v is not None}


def read_params(source: str, model: str) -> ParamChoice:
    """The parameters that `auto`, `paper` or a file's path stands for."""
    if source.strip().lower() in _NAMED:
        return _NAMED[source.strip().lower()]
    path = Path(source)
    if not source or not os.path.exists(source):  # noqa: PTH110 (Path's raises on a long name)
        advice = "" if path.suffix else f"; {suggestion(source, _NAMED)}"
        raise InputError(
            f"params: {quoted(source, 200)} is not auto, paper or a file that exists{advice}"
        )
    tables = read_toml(path)
    if isinstance(version := tables.get("format"), int) and version > FORMAT:
        raise InputError(f"{path}: format {version} is from a newer streamvol; upgrade to read it")
    file = convert(tables, ParamsFile, source)
    with located(str(path)):
        return _choice(file, model)


def _choice(file: ParamsFile, model: str) -> ParamChoice:
    if not file.series and file.per_day is None:
        raise InputError("holds no [per_day] table and no [[series]]")
    per_bar = {}
    for series in file.series:
        key = SeriesKey(check_symbol(series.symbol), normalise_interval(series.interval))
        fit = {"ou": series.ou, "heston": series.heston}.get(model, series.expou)
        if fit is None:
            raise InputError(f"{key.symbol} {key.interval} has no parameters for {model}")
        if key in per_bar:
            raise InputError(f"{key.symbol} {key.interval} is listed twice")
        per_bar[key] = fit.params()
        with located(f"{key.symbol} {key.interval}"):
            check_params(per_bar[key], series.changes or "log")
    return ParamChoice(file.per_day.params() if file.per_day else None, per_bar)

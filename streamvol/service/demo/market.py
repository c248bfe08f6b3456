"""A simulated market that never closes.

Its bars last a second and keep to the clock: any faster, and their times would run into the future.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import SECOND
from streamvol.engine.sessions.clock import YEAR
from streamvol.model.models import EXPOU, PAPER, Params
from streamvol.model.simulation import sample_path

INTERVAL = "1s"
ANNUALISE = math.sqrt(YEAR / SECOND)
TRUTH_KEPT = 10_000  # Bars of each series: the most that a chart can show.

_CHUNK = 1_000
_JUMP_DEVIATIONS = 10.0
_PRICE_DIGITS = 7
_MARKET_SEED = 1_000


class Instrument(NamedTuple):
    symbol: str
    price: float
    usual: float  # The normal level of its volatility, annualised.
    alpha: float
    k: float
    seed: int
    correlation: float  # Of its shocks with those that the whole market shares.
    jumps_per_bar: float = 0.0

    @property
    def key(self) -> SeriesKey:
        return SeriesKey(self.symbol, INTERVAL)

    @property
    def params(self) -> Params:
        return Params(self.usual / ANNUALISE, self.alpha, self.k)


# A second here is as eventful as a day of the Dow Jones, so that there is something to watch.
INSTRUMENTS = (
    Instrument("BOOM-BUST", 48_000.0, 0.45, 4e-3, 0.06, seed=29, correlation=0.5),
    Instrument("CALM", 1.25, 0.08, 5e-3, 0.015, seed=2, correlation=-0.2),
    Instrument("CHOPPY", 72.0, 0.35, 0.03, 0.09, seed=7, correlation=0.7),
    Instrument("DRIFTING", 240.0, 0.25, 1e-3, 0.025, seed=3, correlation=0.8),
    Instrument("GUSTY", 2_650.0, 0.18, 8e-3, 0.06, seed=8, correlation=0.75),
    Instrument("INDEX", 5_200.0, 0.12, PAPER.alpha, PAPER.k, seed=4, correlation=0.98),
    Instrument("JUMPY", 36.0, 0.30, 5e-3, 0.03, seed=21, correlation=0.7, jumps_per_bar=1 / 200),
    Instrument("SLEEPY", 112.0, 0.04, 2e-3, 0.02, seed=9, correlation=-0.4),
    Instrument("STEADY", 155.0, 0.20, 0.02, 0.01, seed=10, correlation=0.85),
    Instrument("TURBULENT", 310.0, 0.80, 0.01, 0.08, seed=6, correlation=0.55),
)


class Market:
    """Each bar is given out once, in order, and none is left out."""

    def __init__(self) -> None:
        self._paths = {each.key: _path(each) for each in INSTRUMENTS}
        self._sigmas = {each.symbol: deque[float](maxlen=TRUTH_KEPT) for each in INSTRUMENTS}
        self._next_second = 0

    def open(self, now: float, bars: int) -> list[Bar]:
        """The history: this many bars of each series, the last of which has just ended."""
        self._next_second = int(now) - bars
        return self.bars_ended_by(now, bars)

    def bars_ended_by(self, now: float, most_seconds: int) -> list[Bar]:
        bars = []
        for second in range(self._next_second, min(int(now), self._next_second + most_seconds)):
            for key, path in self._paths.items():
                close, sigma = next(path)
                bars.append(Bar(key, second * SECOND, close))
                self._sigmas[key.symbol].append(sigma)
            self._next_second = second + 1
        return bars

    def truth(self, symbol: str, limit: int = TRUTH_KEPT) -> dict[int, float]:
        """The volatility with which each recent bar was drawn, by the bar's Unix time."""
        newest_first = itertools.islice(reversed(self._sigmas.get(symbol, ())), limit)
        return {self._next_second - 1 - back: sigma for back, sigma in enumerate(newest_first)}


def _path(instrument: Instrument) -> Iterator[tuple[float, float]]:
    """Each bar's close and true volatility, for ever."""
    price, y, rho = instrument.price, 0.0, instrument.correlation
    decimals = _PRICE_DIGITS - 1 - math.floor(math.log10(price))
    jumps = np.random.default_rng(instrument.seed)
    for chunk in itertools.count(1):
        path = sample_path(EXPOU, instrument.params, _CHUNK, (instrument.seed, chunk), start=y)
        shared = np.random.default_rng((_MARKET_SEED, chunk)).standard_normal(_CHUNK)
        returns = rho * path.sigma * shared + math.sqrt(1 - rho**2) * path.returns
        jumped = jumps.random(_CHUNK) < instrument.jumps_per_bar
        returns = np.where(jumped, np.copysign(_JUMP_DEVIATIONS * path.sigma, returns), returns)
        closes = price * np.exp(np.cumsum(returns))
        price, y = closes[-1], path.y[-1]
        yield from zip(closes.round(decimals).tolist(), path.sigma.tolist(), strict=True)

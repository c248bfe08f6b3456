"""Each series' options, for those who ask of every series again and again."""

from functools import lru_cache

from streamvol.data.bars import SeriesKey
from streamvol.engine.options.options import Options
from streamvol.service.settings.resolved import ResolvedSettings

_MOST_SYMBOLS = 2**18


class OptionsInForce:
    """Matching a symbol against the `[[series]]` globs is slow. Any thread may ask."""

    def __init__(self, options: Options) -> None:
        self._use(options)

    def apply(self, resolved: ResolvedSettings) -> None:
        self._use(resolved.options)

    def _use(self, options: Options) -> None:
        self._of = lru_cache(_MOST_SYMBOLS)(options.of) if options.series else options.of

    def calendar_of(self, key: SeriesKey) -> str | None:
        return self._of(key.symbol).calendar

    def is_built(self, key: SeriesKey) -> bool:
        return key.interval in self._of(key.symbol).resample

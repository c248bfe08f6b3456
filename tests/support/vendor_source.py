"""A test's own feed as a source whose history is at a mock of Binance."""

from streamvol.data.bars import Bar, SeriesKey
from tests.support.final_bars import settings_table

_COLUMNS = ["time", "open", "high", "low", "close", "volume"]
_QUERY = "symbol=${symbol}&interval=${interval}&startTime=${start}&endTime=${end}&limit=${limit}"


def source_with_history(feed, vendor, symbols, interval):
    """Write the source's settings."""
    source = settings_table("[[sources]]", url=feed.url, symbols=symbols, interval=interval)
    source += settings_table("[[sources.steps]]", send="[${symbols}]")
    return source + settings_table(
        "[sources.history]",
        url=f"{vendor.url}/api/v3/klines?{_QUERY}",
        time_format="ms",
        requests=40,
        **{name: f"[{place}]" for place, name in enumerate(_COLUMNS)},
    )


def offer(vendor, bars):
    """Give the vendor a data frame of bars to serve."""
    for row in bars.to_dict("records"):
        key, time = SeriesKey(row.pop("symbol"), row.pop("interval")), row.pop("time")
        vendor.add(*key, [Bar(key, time.value // 1000, **row)])

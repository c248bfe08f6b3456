"""Bars as data frames, and comparing what a daemon holds with a backfill of the final ones.

Only the public surface is used here, so that the same checks run on any release.
"""

import json
import signal
import zlib
from contextlib import suppress

import numpy as np
import pandas as pd

from streamvol import estimate

ITERATIONS = 50
# What is wrong stays wrong, so these waits give up sooner than `PATIENCE`.
SETTLING_SECONDS = 30
MARKER = "MARKER"  # The symbol of the message with which `deliver` ends.

PRICES = ["open", "high", "low", "close"]
BAR_KEY = ["symbol", "interval", "time"]
RESULT_COLUMNS = [*BAR_KEY, "seq", "close", "flags", "y_hat", "filter_sigma", "filter_variance_h1"]
_ARCHIVED_ONLY = ["open", "high", "low", "volume"]


def times_between(first, end, step):
    """List the UTC times from `first` up to, but without, `end`."""
    return pd.date_range(first, end, freq=step, tz="UTC", inclusive="left")


def random_bars(symbol, interval, times):
    """Make bars whose prices are exact in binary, so that no file or sum rounds them."""
    random, count = np.random.default_rng(zlib.crc32(symbol.encode())), len(times)
    path = 100 + np.cumsum(random.integers(-40, 41, count + 1)) / 256
    opens, closes = path[:-1], path[1:]
    return pd.DataFrame(
        {
            "symbol": symbol,
            "interval": interval,
            "time": times,
            "open": opens,
            "high": np.maximum(opens, closes) + random.integers(1, 20, count) / 256,
            "low": np.minimum(opens, closes) - random.integers(1, 20, count) / 256,
            "close": closes,
            "volume": random.integers(1, 500, count).astype(float),
        }
    )


def random_trades(symbol, times):
    bars = random_bars(symbol, "", times)
    trades = bars[["symbol", "time"]].assign(price=bars.close, size=bars.volume)
    return trades.assign(id=range(1, len(times) + 1))


def scaled(bars, factor):
    return bars.assign(**{name: bars[name] * factor for name in PRICES})


def last_versions(*frames):
    """Join frames of bars or results, keeping the last row for each bar."""
    rows = pd.concat(frames).drop_duplicates(BAR_KEY, keep="last")
    return rows.sort_values(BAR_KEY, ignore_index=True)


def as_messages(rows):
    return rows.assign(time=rows.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ")).to_dict("records")


def as_payload(rows):
    return json.dumps(as_messages(rows))


def as_file(path, rows):
    rows.to_csv(path, index=False)
    return path


def settings_table(heading, **keys):
    """Write one TOML table, such as `[limits]` or `[[series]]`."""
    return f"{heading}\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def backfill_of(rows, **options):
    """Estimate the rows. The results have each bar's prices too, as an archive does."""
    results = last_versions(estimate(rows, iterations=ITERATIONS, **options))
    if options.get("resample"):
        return results
    return results.merge(rows[BAR_KEY + _ARCHIVED_ONLY], on=BAR_KEY)


def archived_rows(state):
    """Read every row of a state folder's archive, in the order of arrival."""
    files = sorted(state.glob("archive/*.arrow"))
    return pd.concat(map(pd.read_feather, files), ignore_index=True)


def as_rows(results):
    """Turn published results into the compared columns of a backfill."""

    def row(result):
        estimates = result["filter"] or {}
        forecasts = estimates.get("forecasts") or [{}]
        return result | {
            "flags": ",".join(result["flags"]),
            "filter_sigma": estimates.get("sigma"),
            "filter_variance_h1": forecasts[0].get("variance"),
        }

    rows = pd.DataFrame(map(row, results), columns=RESULT_COLUMNS)
    numbers = dict.fromkeys(["y_hat", "filter_sigma", "filter_variance_h1"], float)
    return rows.astype(numbers).assign(time=pd.to_datetime(rows.time, utc=True))


def served_results(daemon, symbol, interval):
    status, body = daemon.get(f"/api/history?symbol={symbol}&interval={interval}&limit=10000")
    return json.loads(body) if status == 200 else []


def served_rows(daemon, wanted):
    """Fetch `/api/history` for each series of `wanted`."""
    series = wanted[["symbol", "interval"]].drop_duplicates().itertuples(index=False)
    return as_rows([result for key in series for result in served_results(daemon, *key)])


def latest_result(daemon, symbol, interval):
    results = daemon.json(f"/api/series?symbols={symbol}")
    return next((result for result in results if result["interval"] == interval), None)


def differences(found, wanted):
    """Describe each bar that differs, in the result's columns and any prices that both have."""
    prices = [
        name for name in ("open", "high", "low", "volume") if name in found and name in wanted
    ]
    ours, theirs = (_by_bar(rows[RESULT_COLUMNS + prices]) for rows in (found, wanted))
    lines = []
    for bar in sorted(ours.keys() | theirs.keys()):
        name = "{} {} at {}".format(*bar)
        if bar not in ours or bar not in theirs:
            lines.append(f"{name} is {'missing' if bar in theirs else 'not in the backfill'}")
        elif ours[bar] != theirs[bar]:
            pairs = ((column, ours[bar][column], value) for column, value in theirs[bar].items())
            unlike = (f"{column} {a!r} for {b!r}" for column, a, b in pairs if a != b)
            lines.append(f"{name} has {', '.join(unlike)}")
    return lines


def assert_same_rows(found, wanted):
    lines = differences(found, wanted)
    assert not lines, f"{len(lines)} of {len(wanted)} bars differ:\n" + "\n".join(lines[:5])


def settled_rows(daemon, wanted):
    """Return what the daemon serves once that equals `wanted`, or when the wait is over."""
    with suppress(AssertionError):
        is_equal = lambda: not differences(served_rows(daemon, wanted), wanted)  # noqa: E731
        daemon.until(is_equal, timeout=SETTLING_SECONDS)
    assert daemon.process.poll() is None, daemon.log
    return served_rows(daemon, wanted)


def assert_serves(daemon, wanted):
    assert_same_rows(settled_rows(daemon, wanted), wanted)


def assert_archives(daemon, state, wanted):
    """Check the served results, then stop the daemon and check its archive."""
    served = settled_rows(daemon, wanted)
    assert daemon.stop() == 0, daemon.log
    assert_same_rows(last_versions(archived_rows(state)), wanted)
    assert_same_rows(served, wanted)


def deliver(daemon, send, *payloads):
    """Send payloads, and wait until they are stored.

    A source's messages are taken in order, so one more that is rejected marks their end.
    """
    marker = {"symbol": MARKER, "interval": "1d", "time": "2024-01-02", "close": -1, "price": -1}
    before = daemon.ready().metric("rejected_total", reason="bad_price")
    send(*payloads, json.dumps(marker))
    daemon.reaches(before + 1, "rejected_total", reason="bad_price")


def apply_settings(daemon, how):
    """Make the daemon read its settings, by SIGHUP or by a restart after another signal."""
    if how == signal.SIGHUP:
        daemon.reload()
    else:
        daemon.restart(how).ready()


def _by_bar(rows):
    plain = rows.astype(object).where(rows.notna(), None)
    return {tuple(row[name] for name in BAR_KEY): row for row in plain.to_dict("records")}

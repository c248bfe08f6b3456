"""Hold a New York stock at a target volatility: python volatility_target.py PRICES"""

import sys

import numpy as np

import streamvol

TARGET, MOST = 0.10, 2.0  # Volatility a year, and the largest multiple of capital to hold.
ZONE = "America/New_York"
SETTINGS = {"interval": "1d", "calendar": "XNYS", "timezone": ZONE, "horizons": [20]}


def size_for(volatility):
    return np.minimum(TARGET / volatility, MOST)


def sizes_held(closes):
    """Give the size held through each day. The index may be naive or in New York's time."""
    results = streamvol.estimate(closes, **SETTINGS).set_index("end")
    sizes = size_for(results.filter_volatility_annual_h20)
    # If you trade later than the close, look up the times of your orders instead.
    day_starts = closes.index.tz_localize(None).normalize().tz_localize(ZONE)
    return sizes.reindex(day_starts, method="ffill").set_axis(closes.index).fillna(0)


def size_after(result):
    """Give the size to hold from `result.end` on, for a result of an estimator or a daemon."""
    if result.status == "warming":
        return 0.0
    return size_for(result.filter.forecasts[0].volatility_annual)


if __name__ == "__main__":
    closes = streamvol.estimate(sys.argv[1]).set_index("time").close.tz_localize(None)
    returns = sizes_held(closes) * closes.pct_change()
    print(f"volatility {returns.std() * 252**0.5:.1%} a year")

    estimator = streamvol.Estimator(**SETTINGS)
    estimator.extend(closes.iloc[:-1])
    latest = estimator.update(closes.index[-1], closes.iloc[-1])
    print(f"from {latest.end:%F %H:%M} UTC, hold {size_after(latest):.2f} times the capital")

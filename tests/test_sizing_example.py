"""The example of a volatility target, and what the manual says of it."""

import re
import runpy
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest
from arch.data import sp500

import streamvol
from tests.support.daemon import Daemon

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
PAGE = (EXAMPLES / "README.md").read_text()
NEW_YORK = "America/New_York"
INDEXES = {
    "naive": lambda days: days,
    "New York": lambda days: days.tz_localize(NEW_YORK),
    "naive closing times": lambda days: days + pd.Timedelta(hours=16),
    "New York closing times": lambda days: (days + pd.Timedelta(hours=16)).tz_localize(NEW_YORK),
}


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(EXAMPLES / "volatility_target.py") | {"closes": sp500.load()["Close"]}


@pytest.fixture(params=INDEXES)
def closes(request, example):
    """Half a year of 2008, with a crash, a change of the clocks, holidays and early closes."""
    dated = example["closes"]["2008-07":"2008-12"]
    return dated.set_axis(INDEXES[request.param](dated.index))


def test_it_meets_its_target_and_a_join_on_time_would_flatter_it(example):
    closes = example["closes"]
    returns = example["sizes_held"](closes) * closes.pct_change()
    assert returns.std() * 252**0.5 == pytest.approx(example["TARGET"], rel=0.1)

    results = streamvol.estimate(closes, **example["SETTINGS"])
    sizes = example["size_for"](results.filter_volatility_annual_h20).fillna(0)
    too_early = sizes.to_numpy() * closes.pct_change()
    stated = re.search(r"Sharpe\s+ratio\s+from\s+([\d.]+)\s+to\s+([\d.]+\d)", PAGE).groups()
    found = [each.mean() / each.std() * 252**0.5 for each in (returns, too_early)]
    assert found == pytest.approx(list(map(float, stated)), abs=0.01)


@pytest.mark.parametrize("day", ["2008-09-29", "2008-11-03", "2008-11-28"])
def test_a_close_changes_the_next_days_size_and_none_before(example, closes, day):
    place = list(closes.index.strftime("%F")).index(day)
    shocked = closes.copy()
    shocked.iloc[place:] *= 0.9
    sizes, after_shock = (example["sizes_held"](each).to_numpy() for each in (closes, shocked))
    assert np.flatnonzero(sizes != after_shock)[0] == place + 1


def test_an_estimator_gets_the_same_sizes_a_bar_at_a_time(example, closes):
    estimator = streamvol.Estimator(**example["SETTINGS"])
    live = [example["size_after"](estimator.update(*bar)) for bar in closes.items()]
    assert list(example["sizes_held"](closes)) == [0, *live[:-1]]


@pytest.mark.parametrize("closes", ["naive", "New York"], indirect=True)
def test_a_daemon_gets_the_same_sizes(example, closes, feed):
    bars = [
        {"symbol": "A", "interval": "1d", "time": time.isoformat(), "close": close}
        for time, close in closes.items()
    ]
    flags = "--calendar", "XNYS", "--horizons", "20", "--timezone", NEW_YORK
    with Daemon("--source", feed.url, *flags) as daemon:
        daemon.ready()
        feed.send(msgspec.json.encode(bars))
        daemon.reaches(len(bars), "bars_total")
        published = msgspec.convert(daemon.json("/api/history?symbol=A"), list[streamvol.Result])
    live = list(map(example["size_after"], published))
    assert list(example["sizes_held"](closes)) == [0, *live[:-1]]

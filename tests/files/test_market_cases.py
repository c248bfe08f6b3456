"""Small files that imitate exchanges' downloads, each with its right result."""

import numpy as np
import pytest

from streamvol.common.errors import InputError
from streamvol.data.bars import format_time
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from tests.support.price_files import pairs, symbols

FLAGS = {
    "time_range_spring.csv": {"timezone": "Europe/Berlin"},
    "book_levels.csv": {"trades": True},
}
# The rows, the last time, and each series' last close.
READ = {
    "wide_repeated_column.csv": (120, "2024-02-26", [3415.15, 50.85, 86.94]),
    "time_range_spring.csv": (5, "2024-03-31T03:00", [65]),
    "moex_history.csv": (60, "2024-04-12", [12.136, 197.101]),
    "french_short_names.txt": (120, "2024-06-17", [70.75]),
    "unnamed_last_column.csv": (5, "2024-03-15", [20.4]),
    "roc_years.csv": (5, "2023-05-08", [55]),
    "book_levels.csv": (9, "2024-03-04T12:02:40", [100.8]),
}


@pytest.fixture
def cases(market_data):
    return market_data.parent / "cases" / "markets"


def read(cases, name):
    return read_prices([str(cases / name)], ReadOptions(**FLAGS.get(name, {})))


@pytest.mark.parametrize("name", READ)
def test_read(cases, name):
    prices, (rows, last, closes) = read(cases, name), READ[name]
    assert (len(prices.bars), prices.warnings) == (rows, [])
    assert format_time(int(prices.bars.rows["time"].max())).startswith(last)
    found = [pairs(prices, symbol)[-1][1] for symbol in symbols(prices)]
    assert found == pytest.approx(closes)


@pytest.mark.parametrize("name", ["moex_history.csv", "french_short_names.txt"])
def test_the_bars_are_whole(cases, name):
    rows = read(cases, name).bars.rows
    assert np.isfinite([rows[field] for field in ("open", "high", "low", "volume")]).all()


def test_fixed_width_is_refused_with_a_cure(cases):
    with pytest.raises(InputError, match=r"fixed-width fields.*save it as CSV"):
        read(cases, "fixed_width_b3.txt")

"""Small files of the kinds that quants bring, each with its right result."""

import csv

import numpy as np
import pytest

from streamvol.common.errors import InputError
from streamvol.data.bars import format_time
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from tests.support.price_files import pairs, symbols

COIN = "Acmecoin_1_1_2024-1_31_2024_historical_data_coinmarketcap.csv"
REFUSED = {
    "returns_series.csv": "look like returns.*--returns percent",
    "returns_factors.csv": "look like returns",
    "bhavcopy_series.csv": "--symbol-column SYMBOL,SERIES$",
    "databento_publishers.csv": "--symbol-column symbol,publisher_id$",
    "ticks.csv": "look like trades.*--trades and --resample",
}
LEGACY = "legacy_directory_order.xls"
ADVISED = {
    "ticks.csv": {"trades": True},
    "returns_series.csv": {"returns": "percent"},
    "returns_factors.csv": {"returns": "percent"},
    "bhavcopy_series.csv": {"symbol_column": "SYMBOL,SERIES"},
    "databento_publishers.csv": {"symbol_column": "symbol,publisher_id"},
}
# The series, the rows, the last day, and some last closes.
READ = {
    "returns_series.csv": (1, 40, "2024-02-26", {}),
    "returns_factors.csv": (3, 120, "2024-02-26", {}),
    "wide_one_name_has_price.csv": (
        4, 120, "2024-02-12", {"AAA Index": 3766.13, "CCC Curncy": 1.177, "ZZZ Call Price": 1.44}
    ),
    "wide_one_name_has_value.csv": (
        3, 90, "2024-02-12", {"Acme Growth": 373.38, "Acme Value": 51.52, "Acme Small Cap": 81.52}
    ),
    "side_by_side_named_dates.csv": (3, 90, "2024-02-12", {"aaa": 100.24, "ccc": 2001.83}),
    "side_by_side_bdh.csv": (2, 60, "2024-02-12", {"AAA US Equity": 100.24}),
    "side_by_side_mixed.csv": (3, 68, "2024-02-12", {"MMM Index": 886.09, "BBB Curncy": 149.87}),
    "crsp_full_columns.csv": (2, 36, "2021-06-30", {"90002": 37.65}),
    "crsp_negative_prc.csv": (1, 30, "2024-02-12", {"ACME": 11.86}),
    "crsp_split.csv": (1, 36, "2022-12-30", {"ACME": 136.47}),
    "bhavcopy_series.csv": (7, 35, "2024-01-08", {"AAA EQ": 268.74}),
    "AAAUSD_1440.csv": (1, 40, "2024-02-09", {None: 56526.6}),
    "csmar_daily.csv": (2, 30, "2024-01-22", {"900001": 12.12, "900002": 11.55}),
    "databento_publishers.csv": (2, 30, "2024-01-22", {"ACME 39": 208.81, "ACME 40": 208.88}),
    "futures_last_settle.csv": (1, 30, "2024-02-12", {None: 50.53}),
    "20240102_acme_minute_trade.csv": (1, 30, "2024-01-02", {None: 1666700}),
    "ticks.csv": (1, 40, "2024-01-02", {}),
    COIN: (1, 30, "2024-01-30", {"Acmecoin": 1007.25}),
}  # fmt: skip


@pytest.fixture
def cases(market_data):
    return market_data.parent / "cases" / "files"


def read(cases, name, **options):
    return read_prices([str(cases / name)], ReadOptions(**ADVISED.get(name, {}), **options))


def test_every_case_is_checked(cases):
    rows = csv.DictReader((cases / "EXPECTED.tsv").read_text().splitlines(), delimiter="\t")
    assert {row["file"] for row in rows} == {*READ, *REFUSED, LEGACY}


@pytest.mark.parametrize("name", REFUSED)
def test_refused(cases, name):
    options = ReadOptions(interval="1m" if name == "ticks.csv" else None)
    with pytest.raises(InputError, match=REFUSED[name]):
        read_prices([str(cases / name)], options)


def test_an_old_workbook_is_read_right_or_refused_with_a_cure(cases):
    """Only some versions of python-calamine can open it."""
    try:
        prices = read(cases, LEGACY)
    except InputError as error:
        refusal = str(error)
    else:
        assert (len(prices.bars), pairs(prices, "ACME Index")[-1][1]) == (30, 97.7)
        return
    assert "save it again as xlsx or CSV" in refusal


@pytest.mark.parametrize("name", READ)
def test_read(cases, name):
    prices = read(cases, name)
    last = format_time(int(prices.bars.rows["time"].max()))[:10]
    closes = {symbol: pairs(prices, symbol)[-1][1] for symbol in READ[name][3]}
    assert (len(symbols(prices)), len(prices.bars), last, closes) == READ[name]


@pytest.mark.parametrize(
    ("name", "symbol"),
    [("named_dates", "bbb"), ("bdh", "BBB LN Equity"), ("mixed", "BBB Curncy")],
)
def test_the_second_table_starts_on_its_own_day(cases, name, symbol):
    rows = read(cases, f"side_by_side_{name}.csv", symbol=symbol).bars.rows
    assert format_time(int(rows["time"][0])).startswith("2023-12-27")


@pytest.mark.parametrize(
    ("name", "bars_a_year", "sigma"),
    [("returns_series.csv", 252, 0.13), ("crsp_split.csv", 12, 0.21)],
)
def test_the_moves_are_of_the_right_size(cases, name, bars_a_year, sigma):
    moves = np.diff(np.log(read(cases, name).bars.rows["close"]))
    assert moves.std() * bars_a_year**0.5 == pytest.approx(sigma, abs=0.04)

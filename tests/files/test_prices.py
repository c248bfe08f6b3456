import csv
from pathlib import Path

import numpy as np
import pytest
from arch.data import sp500

from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices

# Each file's bars, first and last time in UTC, and last close, as Python's csv module and
# strptime give them with the file's layout spelled out (pandas, for the two Arrow files).
FACTS = [
    "daily/bumi_jk_low_priced.csv",
    "718",
    "2022-07-04",
    "2025-07-04",
    "113.0",
    "daily/djia_1900_2006.arrow",
    "29038",
    "1900-01-02",
    "2006-05-26",
    "11278.61",
    "daily/djia_measuringworth_1885_2019.csv",
    "36863",
    "1885-05-02",
    "2019-12-24",
    "28515.45",
    "daily/djia_yahoo_volume_1985_2020.csv",
    "9034",
    "1985-01-29",
    "2020-11-30",
    "29638.64063",
    "daily/wti_eia_spot.csv",
    "10226",
    "1986-01-02",
    "2026-08-18",
    "86.48",
    "exports/binance_futures_header_BTCUSDT-1h-2026-01.csv",
    "744",
    "2026-01-01",
    "2026-01-31T23:00",
    "78706.8",
    "exports/binance_spot_microsec_BTCUSDT-1h-2025-06_first12.csv",
    "12",
    "2025-06-01",
    "2025-06-01T11:00",
    "104082.68",
    "exports/binance_spot_ms_ADABTC-1m-2021-11-27.csv",
    "10",
    "2021-11-27",
    "2021-11-27T00:09",
    "2.865e-05",
    "exports/cryptodatadownload_BTCUSDT_d.csv",
    "2052",
    "2017-08-17",
    "2023-03-30",
    "28028.53",
    "exports/fred_DEXUSEU.csv",
    "1251",
    "2015-05-29",
    "2020-05-29",
    "1.1107",
    "exports/freqtrade_ETH_BTC-5m.feather",
    "5760",
    "2018-01-10T04:55",
    "2018-01-30T04:50",
    "0.10441057000000001",
    "exports/histdata_DAT_ASCII_EURUSD_M1_201801.csv.gz",
    "32066",
    "2018-01-01T22:00",
    "2018-02-01T04:58",
    "1.24206",
    "exports/investing_dji_monthly.csv",
    "65",
    "2020-02-01",
    "2025-06-01",
    "42762.62",
    "exports/mt4_EURUSD1440.csv",
    "12754",
    "1971-01-04",
    "2021-10-22",
    "1.16423",
    "exports/nasdaq_com_aapl.csv",
    "2518",
    "2010-03-01",
    "2020-02-28",
    "273.36",
    "exports/stooq_pl_polish_header_dji.csv",
    "2505",
    "2010-01-04",
    "2019-12-13",
    "28135.38",
    "exports/yahoo_dji.csv",
    "252",
    "2018-08-15",
    "2019-08-15",
    "25579.390625",
    "exports/yahoo_n225_null_rows.csv.gz",
    "13395",
    "1965-01-05",
    "2019-06-10",
    "21134.419922",
    "exports/yfinance_3row_header_aapl.csv",
    "522",
    "2022-12-01",
    "2024-12-30",
    "251.59307861328125",
    "intraday/BTCUSDT-5m-2025-09.csv.gz",
    "8640",
    "2025-09-01",
    "2025-09-30T23:55",
    "113988.8",
    "intraday/BTCUSDT-5m-2025-10.csv.gz",
    "8928",
    "2025-10-01",
    "2025-10-31T23:55",
    "109557.3",
    "intraday/BTCUSDT-5m-2025-11.csv.gz",
    "8640",
    "2025-11-01",
    "2025-11-30T23:55",
    "90320.6",
    "intraday/spy_1min.csv.gz",
    "49885",
    "2025-09-15T13:30",
    "2026-03-19T19:59",
    "659.74",
    "intraday/spy_5min_tradingview.csv.gz",
    "20172",
    "2025-06-16T13:30",
    "2026-06-29T19:55",
    "740.89",
]
FILES = {FACTS[at]: FACTS[at + 1 : at + 5] for at in range(0, len(FACTS), 5)}
YIELDS = "daily/jgb_yields_mof.csv"
UNSTATED_ZONES = {
    "exports/histdata_DAT_ASCII_EURUSD_M1_201801.csv.gz": "Etc/GMT+5",
    "intraday/spy_1min.csv.gz": "America/New_York",
}


@pytest.mark.parametrize("name", FILES)
def test_each_real_download_is_read_with_no_flag_but_an_unstated_zone(market_data, name):
    count, first, last, close = FILES[name]
    options = ReadOptions(timezone=UNSTATED_ZONES.get(name))
    bars = read_prices([str(market_data / name)], options).bars
    assert (len(bars.keys), len(bars), bars.rows["close"][-1]) == (1, int(count), float(close))
    assert np.array_equal(bars.rows["time"][[0, -1]], np.array([first, last], "M8[us]").astype(int))


def test_a_ministrys_table_of_yields_is_read_as_a_series_for_each_column(market_data):
    _, heads, *rows = csv.reader((market_data / YIELDS).read_text().splitlines())
    bars = read_prices([str(market_data / YIELDS)], ReadOptions()).bars
    assert [key.symbol for key in bars.keys] == heads[1:]
    for series in range(len(bars.keys)):
        yields = [float(row[series + 1]) for row in rows if row[series + 1] != "-"]
        assert bars.rows["close"][bars.rows["series"] == series].tolist() == yields


def test_no_real_download_is_left_out(market_data):
    folders = [market_data / name for name in ("daily", "exports", "intraday")]
    found = {f"{path.parent.name}/{path.name}" for f in folders for path in f.iterdir()}
    assert found == {*FILES, YIELDS}


def test_monthly_downloads_join_into_one_series(market_data):
    bars = read_prices([str(market_data / "intraday/BTCUSDT-*")], ReadOptions()).bars
    assert (bars.keys, len(bars)) == ([("BTCUSDT", "5m")], 91 * 288)


def test_the_sp500_that_arch_ships_is_read_as_arch_reads_it():
    [path] = Path(sp500.__file__).parent.glob("*.csv.gz")
    closes = sp500.load()["Adj Close"]
    rows = read_prices([str(path)], ReadOptions()).bars.rows
    assert np.array_equal(rows["time"], closes.index.as_unit("us").asi8)
    assert rows["close"] == pytest.approx(closes.to_numpy(), rel=1e-12)

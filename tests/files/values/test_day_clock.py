import pandas as pd
import pytest

from tests.support.price_files import INTRADAY, expected, pairs, symbols, text
from tests.support.trades import as_read, listed, made_trades

TRADES = made_trades()
CLOCK = pd.to_datetime(TRADES["time"], unit="ms")
MS = TRADES["time"] % 86_400_000
FORMS = {
    "s": MS / 1000,
    "ms": MS,
    "us": MS * 1000,
    "ns": MS * 10**6,
    "hhmmssmmm": CLOCK.dt.strftime("%H%M%S%f").str[:-3],
    "text": CLOCK.dt.strftime("%H:%M:%S.%f"),
    "day zero": CLOCK.dt.strftime("1900-01-01 %H:%M:%S.%f"),
}


def written(times, header=True):
    return TRADES.assign(time=times)[["time", "price", "size"]].to_csv(index=False, header=header)


@pytest.mark.parametrize(
    ("form", "header"), [*((form, True) for form in FORMS), ("ms", False), ("s", False)]
)
def test_the_date_comes_from_the_name_as_the_refusal_advises(folder, form, header):
    content = written(FORMS[form], header)
    assert "one date in the file's name" in folder.refusal(content, trades=True)
    prices = folder.read(content, "ACME_2024-01-02.csv", trades=True)
    assert listed(as_read(prices.bars)) == listed(TRADES)


def test_days_are_one_series_in_the_zone_given(folder):
    for day in (2, 3):
        folder.write(written(MS - 5 * 3_600_000), f"2024010{day}_acme.csv")
    prices = folder.read_all(trades=True, timezone="America/New_York")
    assert symbols(prices) == ["acme"]
    assert as_read(prices.bars)["time"].tolist() == [
        *TRADES["time"],
        *(TRADES["time"] + 86_400_000),
    ]


def test_bars_take_the_date_too(folder):
    content = text("time,close", "{t:%T},{c}", INTRADAY[:20])
    assert pairs(folder.read(content, "X-20240112.csv")) == expected(INTRADAY[:20])


@pytest.mark.parametrize("name", ["X_20240102_20240103.csv", "X_20241302.csv", "X_2024-01.csv"])
def test_a_name_without_exactly_one_date_gives_none(folder, name):
    assert "no date" in folder.refusal(written(MS), name, trades=True)


def test_times_that_pass_midnight_are_refused(folder):
    content = written((MS + 34_100_000) % 86_400_000)
    assert "start again" in folder.refusal(content, "X_20240102.csv", trades=True)


def test_numbers_that_are_both_a_count_and_a_clock_are_refused(folder):
    content = "time,price\n" + "".join(f"342{n:02}000,1.5{n}\n" for n in range(1, 9)).replace(
        "342", "142"
    )
    assert "--time-column" in folder.refusal(content, "X_20240102.csv", trades=True)

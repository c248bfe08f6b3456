from datetime import timedelta

import pytest

from tests.support.price_files import (
    DAILY,
    every,
    expected,
    lines,
    microseconds,
    pairs,
    quotes,
    text,
    utc,
    weekdays,
)


def dated(pattern, bars):
    return text("Date;Close", lambda bar: f"{bar.t.strftime(pattern)};{bar.c}", bars)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y%m%d",
        "%Y-%-m-%-d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%-m/%-d/%Y",
        "%d.%m.%Y",
        "%d-%m-%Y",
        "%d/%m/%y",
        "%m/%d/%y",
        "%y/%m/%d",
        "%y%m%d",
        "%d%m%Y",
        "%d-%b-%Y",
        "%-d-%b-%y",
        "%b %d, %Y",
        "%A, %B %-d, %Y",
        "%d%b%Y",
        "%Y-%b-%d",
        "%Y年%-m月%-d日",
        "%Y. %m. %d.",
        "%Y-%m-%d 00:00:00",
        "%m/%d/%Y 12:00:00 AM",
    ],
)
def test_each_way_of_writing_dates_gives_the_clean_result(folder, pattern, direction):
    assert pairs(folder.read(dated(pattern, DAILY[::direction]))) == expected(DAILY)


@pytest.mark.parametrize(
    "written",
    [
        "3. März 2024",
        "3 mars 2024",
        "3 de marzo de 2024",
        "3 marca 2024",
        "3 марта 2024 г.",
        "March 3rd, 2024",
    ],
)
def test_months_may_be_named_in_other_languages(folder, written):
    assert pairs(folder.read(f"Date;Close\n{written};1.5\n")) == [
        (microseconds(utc(2024, 3, 3)), 1.5)
    ]


@pytest.mark.parametrize(
    "pattern", ["%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%Y-%m", "%Y%m", "%b %Y", "%b-%y", "%m/%Y"]
)
def test_firsts_of_the_month_are_months_and_not_days_of_january(folder, pattern):
    bars = quotes([utc(2020 + n // 12, n % 12 + 1, 1) for n in range(30)])
    prices = folder.read(dated(pattern, bars))
    assert pairs(prices) == expected(bars)
    assert prices.bars.keys[0].interval == "1mo"


def test_one_late_row_decides_the_order(folder):
    bars = quotes(every(timedelta(minutes=5), utc(2024, 3, 1), 12 * 288 + 1))
    assert pairs(folder.read(dated("%d/%m/%Y %H:%M", bars))) == expected(bars)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_order_of_the_rows_decides_when_no_day_passes_twelve(folder, pattern):
    bars = [bar for bar in DAILY if bar.t.day <= 12]
    assert pairs(folder.read(dated(pattern, bars))) == expected(bars)


@pytest.mark.parametrize(("pattern", "order"), [("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy")])
def test_dates_that_could_be_either_are_refused_until_the_order_is_given(folder, pattern, order):
    bars = quotes(weekdays(utc(2012, 1, 2), 11))
    message = folder.refusal(dated(pattern, bars))
    assert "line 2" in message
    assert f"--date-order {order}" in message
    assert pairs(folder.read(dated(pattern, bars), date_order=order)) == expected(bars)


def test_an_order_that_a_date_contradicts_is_refused(folder):
    assert "'20/12/2023' on line 2 is not month first" in folder.refusal(
        dated("%d/%m/%Y", DAILY), date_order="mdy"
    )


def test_dates_in_both_orders_are_refused(folder):
    message = folder.refusal("Date,Close\n13/01/2024,1.5\n01/14/2024,1.5\n")
    assert "'13/01/2024' on line 2 with '01/14/2024' on line 3" in message


def test_days_without_a_year_are_refused(folder):
    assert "no year" in folder.refusal(dated("%b %d", DAILY))


@pytest.mark.parametrize("direction", [1, -1])
def test_two_digit_years_may_span_more_than_a_century(folder, direction):
    bars = quotes(every(timedelta(days=70), utc(1900, 1, 15), 600))
    assert pairs(folder.read(dated("%m/%d/%y", bars[::direction]))) == expected(bars)


def test_a_date_that_does_not_exist_is_skipped_and_shown(folder):
    prices = folder.read([*lines(), "2024-02-30,1,1,1,1000,1"])
    assert pairs(prices) == expected(DAILY)
    assert "a time that cannot be read ('2024-02-30' on line 45)" in prices.summaries[0]

from datetime import timedelta

import pytest

from tests.support.price_files import every, expected, pairs, quotes, text, utc, weekdays


@pytest.mark.parametrize("direction", [1, -1])
def test_a_twelve_hour_clock_without_am_or_pm_is_refused(folder, direction):
    bars = quotes(every(timedelta(minutes=5), utc(2024, 1, 2, 9, 30), 78))[::direction]
    assert "12-hour clock" in folder.refusal(text("time,close", "{t:%F %I:%M},{c}", bars))


@pytest.mark.parametrize("late", ["%F", "%d/%m/%Y"])
def test_dates_that_another_program_has_half_misread_are_refused(folder, late):
    def row(bar):
        return f"{bar.t.strftime('%Y-%d-%m' if bar.t.day <= 12 else late)},{bar.c}"

    content = text("date,close", row, quotes(weekdays(utc(2023, 1, 2), 300)))
    assert "changed places with their months" in folder.refusal(content)


def test_years_that_were_joined_in_the_wrong_order_are_only_sorted(folder):
    bars = quotes([day for year in (2023, 2022, 2021) for day in weekdays(utc(year, 1, 1), 365)])
    assert pairs(folder.read(text(bars=bars))) == expected(bars)

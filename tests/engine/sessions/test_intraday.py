import exchange_calendars
import numpy as np
import pandas as pd
import pytest

from streamvol.engine.options.options import PAPER_PARAMS
from streamvol.model.models import PAPER
from tests.support.frames import (
    NEW_YORK,
    bars_per_year,
    rhythm,
    run,
    session_times,
    walk,
    weekdays,
)

NYSE = exchange_calendars.get_calendar("XNYS", start="2023-08-01", end="2024-04-30")
SHANGHAI = exchange_calendars.get_calendar("XSHG", start="2022-02-14", end="2024-09-27")


def new_york(spans=(("09:30", "16:00"),), step="5min", early="13:00"):
    """Nine months with holidays, a half day and both changes of the clocks."""
    times = session_times(NYSE.sessions, spans, step)
    return times[(times < f"2023-11-24 {early}") | (times > "2023-11-25")]


def shanghai(step):
    spans = ("09:30", "11:30"), ("13:00", "15:00")
    return session_times(SHANGHAI.sessions, spans, step, "Asia/Shanghai")


def currency():
    """Sunday 17:00 to Friday 17:00 in New York, but for Christmas Day."""
    times = pd.date_range("2023-10-02", "2024-04-01", freq="15min", tz=NEW_YORK)
    trading_day = (times.tz_localize(None) + pd.Timedelta(hours=7)).normalize()
    return times[(trading_day.day_of_week < 5) & (trading_day != "2023-12-25")]


EXTENDED = new_york((("04:00", "20:00"),), early="17:00")

# Times, interval, calendar, and bars in a year.
MARKETS = {
    "New York": (new_york(), "5m", "XNYS", 252 * 78),
    "New York, no calendar": (new_york(), "5m", None, 252 * 78),
    "hours from the open": (new_york(step="1h"), "1h", "XNYS", 252 * 7),
    "hours from the open, no calendar": (new_york(step="1h"), "1h", None, 252 * 7),
    "hours by the clock": (new_york((("09:00", "16:00"),), "1h"), "1h", "XNYS", 252 * 7),
    "extended hours": (EXTENDED, "5m", "XNYS", 252 * 192),
    "extended hours, no calendar": (EXTENDED, "5m", None, 252 * 192),
    "a bar at the bell": (new_york((("09:30", "16:01"),), "1min"), "1m", "XNYS", 252 * 391),
    "lunch": (shanghai("5min")[: 48 * 140], "5m", "XSHG", 243 * 48),
    "lunch, hourly": (shanghai("1h"), "1h", "XSHG", 243 * 4),
    "lunch, no calendar": (shanghai("5min")[: 48 * 140], "5m", None, 252 * 48),
    "before the calendar": (session_times(weekdays(150, "1900-01-01")), "5m", "XNYS", 252 * 78),
    "a currency": (currency(), "15m", None, 261 * 96),
    "a currency, 24/5": (currency(), "15m", "24/5", 261 * 96),
}


@pytest.fixture(scope="module", params=MARKETS)
def market(request):
    times, interval, calendar, per_year = MARKETS[request.param]
    sigmas = np.full(len(times), 1e-3) if "currency" in request.param else rhythm(times)
    frame = run(times, walk(sigmas), interval, calendar=calendar, horizons=(1, 20, 300))
    return frame.assign(truth=sigmas), per_year


def late(frame):
    return frame[len(frame) // 3 :]


def test_no_closure_is_a_gap_after_the_first_week(market):
    frame, _ = market
    assert not frame.gap[frame.index[0] + pd.Timedelta(days=7) :].any()


def test_a_year_has_its_real_number_of_bars(market):
    frame, per_year = market
    assert bars_per_year(late(frame)).between(0.98 * per_year, 1.02 * per_year).mean() > 0.99


def test_what_is_published_has_the_pattern_put_back(market):
    frame = late(market[0])
    kinds = np.digitize(frame.truth, [1.1e-3, 1.9e-3, 5e-3])
    for estimate in (frame.filter_sigma, frame.filter_variance_h1.shift() ** 0.5):
        assert (estimate / frame.truth).groupby(kinds).median().between(0.75, 1.3).all()
    for estimate in (frame.sigma_hat, frame.sigma_h1.shift()):
        by_kind = (estimate / frame.truth).groupby(kinds).median()
        assert by_kind.max() / by_kind.min() < 1.6


def test_forecasts_see_the_close_coming(market):
    frame = late(market[0])
    for h in (1, 20, 300):
        truth = (frame.truth**2).rolling(h).sum().shift(-h)
        ratio = (frame[f"filter_variance_h{h}"] / truth).dropna()
        assert 0.8 < ratio.median() < 1.4
        assert ratio.between(0.4, 2.5).mean() > 0.99


@pytest.mark.parametrize("calendar", ["XNYS", None])
def test_the_night_is_foreseen_at_each_close_but_half_days_need_a_calendar(calendar):
    times = new_york()
    frame = late(run(times, walk(rhythm(times)), "5m", calendar=calendar).assign(s=rhythm(times)))
    foreseen, night = frame.filter_variance_h1.shift() > 3.5e-3**2, frame.s > 5e-3
    surprises = frame.index[1:][(foreseen != night)[1:]]
    assert [f"{time:%Y-%m-%d}" for time in surprises] == ([] if calendar else ["2023-11-27"])


@pytest.mark.parametrize("calendar", ["XNYS", None])
@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2024-01-10 11:00", "2024-01-10 11:00"),
        ("2024-01-10 10:00", "2024-01-10 14:55"),
        ("2024-01-10 15:50", "2024-01-10 15:55"),
        ("2024-01-10 09:30", "2024-01-10 10:25"),
        ("2024-01-10 00:00", "2024-01-26 00:00"),
    ],
)
def test_missing_bars_are_flagged_once_and_scaled(calendar, first, last):
    times = new_york()
    closes, kept = walk(rhythm(times)), (times < first) | (times > last)
    whole = run(times, closes, "5m", calendar=calendar)[kept]
    frame = run(times[kept], closes[kept], "5m", calendar=calendar)
    after = np.argmin(kept)

    assert np.flatnonzero(frame.gap).tolist() == [after]
    assert not frame.suspect.iloc[after]
    assert (frame.filter_sigma / whole.filter_sigma)[after + 40 :].between(0.7, 1.4).all()


def test_late_prints_on_a_half_day_do_not_hide_the_night():
    times = new_york(early="13:20")
    frame = run(times, walk(rhythm(times)), "5m", calendar="XNYS")
    assert not frame.gap.any()
    assert frame.filter_variance_h1["2023-11-24"].iloc[-1] > 3.5e-3**2


def test_with_a_calendar_a_missing_day_is_a_gap_and_without_it_a_holiday():
    times = new_york()
    times = times[times.normalize() != "2024-01-10"]
    gaps = [run(times, walk(rhythm(times)), "5m", calendar=c).gap.sum() for c in ("XNYS", None)]
    assert gaps == [1, 0]


@pytest.mark.parametrize("calendar", ["24/7", None])
def test_a_market_that_never_shuts_has_a_gap_even_over_a_weekend(calendar):
    times = pd.date_range("2024-01-01", "2024-02-01", freq="5min", tz="UTC")
    times = times[(times < "2024-01-20") | (times >= "2024-01-22")]
    frame = run(times, walk(np.full(len(times), 1e-3)), "5m", calendar=calendar)
    assert frame.gap.sum() == 1
    assert bars_per_year(frame)[10:].to_numpy() == pytest.approx(365.2425 * 288)


def test_parameters_for_a_day_are_rescaled_to_the_bar():
    times = new_york()
    sigmas = rhythm(times)
    frame = run(times, walk(sigmas), "5m", calendar="XNYS", params=PAPER_PARAMS, horizons=(78,))
    last, day = frame.iloc[-1], sigmas[-78:] ** 2

    assert last.m == pytest.approx(PAPER.m * np.sqrt(day[1:].mean() / day.sum()), rel=0.06)
    a_day_on = last.m * np.exp(last.y_smooth * np.exp(-PAPER.alpha))
    pattern = last.sigma_hat / (last.m * np.exp(last.y_hat))
    assert last.sigma_h78 == pytest.approx(a_day_on * pattern, rel=0.03)  # But for the weekday.

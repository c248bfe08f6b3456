import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import DAY, interval_length
from streamvol.data.results import FLAGS
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import PAPER_PARAMS, Options
from streamvol.model.models import EXPOU, HESTON, PAPER
from streamvol.model.simulation import sample_path
from tests.support.frames import bars_of, frame_of, run, walk, weekdays

HORIZONS = (1, 20, 100_000)


@pytest.mark.parametrize(
    ("interval", "times"),
    [
        ("1d", weekdays(30_000, "1900-01-01")),
        ("1d", pd.date_range("1900", periods=30_000)),
        ("1m", pd.date_range("2024", periods=30_000, freq="min")),
    ],
)
def test_with_no_parameters_given_the_filter_finds_the_simulated_volatility(interval, times):
    path = sample_path(EXPOU, PAPER, len(times), seed=4)
    frame = run(times, path.closes(), interval).assign(truth=path.sigma)[10:]

    assert np.sqrt(np.mean(np.log(frame.filter_sigma / frame.truth) ** 2)) <= 0.20
    assert 0.87 <= frame.truth.between(frame.filter_sigma_lo, frame.filter_sigma_hi).mean() <= 0.93
    assert frame[list(FLAGS)].to_numpy().sum() <= 1


def test_forecasts_hold_on_a_long_simulation():
    path = sample_path(EXPOU, PAPER, 100_000, seed=5)
    frame = run(weekdays(100_000, "1700-01-01"), path.closes(), horizons=(1, 20))
    for h in (1, 20):
        loss = -frame.change.rolling(h).sum().shift(-h)
        breached = loss > frame[f"filter_value_at_risk_h{h}"]
        shortfall = loss / frame[f"filter_expected_shortfall_h{h}"]
        assert (loss**2 / frame[f"filter_variance_h{h}"]).mean() == pytest.approx(1, abs=0.05)
        assert breached.mean() == pytest.approx(0.01, abs=0.0025)
        assert shortfall[breached].mean() == pytest.approx(1, abs=0.06)


def test_a_breach_is_a_loss_past_the_value_at_risk_published_for_that_bar():
    times = weekdays(2000).delete(slice(500, 520))
    frame = run(times, walk(np.full(len(times), 0.01)))
    published = frame.filter_value_at_risk_h1.shift()

    assert frame.checked.equals(published.notna() & ~frame.gap)
    assert frame.breach.equals(frame.checked & (-frame.change > published))
    assert frame.breach.sum() > 5


def test_the_filter_ignores_the_searchs_model_and_parameters():
    bars = bars_of(weekdays(200), walk(np.full(200, 0.01)))
    plain, other = frame_of(bars), frame_of(bars, params=PAPER_PARAMS, model=HESTON)
    assert plain.filter(like="filter_").equals(other.filter(like="filter_"))


def test_the_range_sharpens_the_estimate_and_leaves_its_level():
    sigma = sample_path(EXPOU, PAPER._replace(alpha=0.03, k=0.12), 3000, seed=6).sigma
    ticks = walk(np.repeat(sigma / np.sqrt(30), 30)).reshape(-1, 30)
    errors = [
        np.log(frame_of(bars_of(weekdays(3000), ticks[:, -1], **prices)).filter_sigma / sigma)[200:]
        for prices in ({}, {"high": ticks.max(axis=1), "low": ticks.min(axis=1)})
    ]
    assert errors[1].std() < 0.8 * errors[0].std()
    assert abs(errors[1].mean()) < 0.06


@st.composite
def rough_bars(draw):
    """Up to 400 bars with holes, halts, jumps and ranges, and a calendar or none."""
    interval = draw(st.sampled_from(["1s", "7s", "5m", "7m", "1h", "4h", "23h", "1d", "3d", "1mo"]))
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    count, length = draw(st.integers(12, 400)), interval_length(interval)
    odd = draw(st.sampled_from([0.0, 0.03, 0.3]))

    def sometimes(values, otherwise):
        return np.where(generator.random(count) < odd, generator.choice(values, count), otherwise)

    apart = sometimes([length // 5, 3 * length, DAY // 4, DAY * 3 // 4, 2 * DAY, 40 * DAY], length)
    apart = apart.clip(DAY if length >= DAY else 0)  # Or two would be one trading day's bar.
    times = draw(st.sampled_from([-25_000, -20, 0, 19_800, 33_200])) * DAY + np.cumsum(apart)
    closes = np.exp(np.cumsum(sometimes([0, 0, 0, 0.3, -5], generator.normal(0, 0.01, count))))
    high, low = closes * np.exp(generator.exponential(0.01, (2, count)) * [[1], [-1]])
    ranges = {"high": high, "low": sometimes([np.nan, 0, -1], low)} if draw(st.booleans()) else {}
    bars = Bars.from_columns([SeriesKey("A", interval)], time=times, close=closes, **ranges)
    return bars, draw(st.sampled_from([None, "XNYS", "24/5"]))


@given(rough_bars(), st.floats(0, 1))
def test_later_bars_change_no_earlier_result(case, share):
    bars, calendar = case
    cut = max(int(share * len(bars)), 1)
    whole = frame_of(bars, calendar=calendar)
    assert frame_of(bars[:cut], calendar=calendar).equals(whole[:cut])


@given(rough_bars(), st.floats(1e-9, 1e9))
def test_the_unit_of_price_changes_nothing(case, unit):
    bars, calendar = case
    scaled = Bars(bars.keys, bars.rows.copy())
    for name in ("close", "high", "low"):
        scaled.rows[name] *= unit
    pd.testing.assert_frame_equal(
        frame_of(scaled, calendar=calendar), frame_of(bars, calendar=calendar), rtol=1e-5, atol=1e-9
    )


@given(rough_bars(), st.lists(st.integers(0, 400), max_size=8))
def test_any_split_into_batches_gives_the_same_numbers_and_state(case, cuts):
    bars, calendar = case
    whole, split = (Engine(Options(iterations=64, calendar=calendar), threads=1) for _ in "ab")
    expected = whole.process(bars).results
    parts = [
        split.process(Bars(bars.keys, rows)).results for rows in np.split(bars.rows, sorted(cuts))
    ]

    np.testing.assert_array_equal(np.concatenate([part.values for part in parts]), expected.values)
    assert b"".join(part.rows.tobytes() for part in parts) == expected.rows.tobytes()
    assert split.save(np.array([0]))[1:] == whole.save(np.array([0]))[1:]


def assert_sound(frame):
    frame = frame[10:].drop(columns="change")
    assert np.isfinite(frame.to_numpy(float)).all()
    assert (frame.filter(like="filter_") > 0).all(axis=None)
    assert (frame.filter_sigma_lo < frame.filter_sigma).all()
    assert (frame.filter_sigma < frame.filter_sigma_hi).all()
    for h in HORIZONS:
        assert (
            frame[f"filter_value_at_risk_h{h}"] < frame[f"filter_expected_shortfall_h{h}"]
        ).all()
    assert (frame.filter(like="filter_variance").diff(axis=1).iloc[:, 1:] > 0).all(axis=None)


@given(rough_bars())
def test_any_times_give_sound_numbers(case):
    assert_sound(frame_of(case[0], calendar=case[1], horizons=HORIZONS))


@given(
    st.lists(st.floats(0, exclude_min=True, allow_infinity=False), min_size=1, max_size=30),
    st.sampled_from([("1d", "D"), ("1s", "s"), ("1h", "h")]),
    st.sampled_from([1, 50]),
)
@example([1.0, 17.0, 2.0], ("1d", "D"), 1)
def test_any_positive_closes_give_sound_numbers(closes, interval, held):
    closes = np.resize(np.repeat(closes, held), 3000)
    times = pd.date_range("2020", periods=len(closes), freq=interval[1])
    assert_sound(run(times, closes, interval[0], horizons=HORIZONS))

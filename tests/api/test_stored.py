import copy
import gzip
import io
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol import Estimator, InputError, Model, Params, RejectedError
from streamvol.api import running, stored
from streamvol.data.bars import SeriesKey
from streamvol.engine.options.options import Options, ParamChoice
from streamvol.files.estimation import resolve_options
from tests.fixtures.record_estimators import CASES, LATER_BARS, OPTIONS, closes

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("estimators-*.pickle.gz"))


def pickled(estimator):
    return pickle.loads(pickle.dumps(estimator))


def assert_same(found, wanted, **tolerance):
    found, wanted = (frame.reset_index(drop=True) for frame in (found, wanted))
    pd.testing.assert_frame_equal(found, wanted, **tolerance or {"check_exact": True})


@pytest.mark.parametrize("spacing", ["B", "5min"])
def test_a_twin_made_after_any_bar_or_correction_goes_on_alike(spacing):
    prices = closes(spacing, 70).tz_localize("Europe/Paris")
    prices.iloc[40] *= 3  # A bad price, which is under test while it is pickled.
    unbroken, twin = Estimator(**OPTIONS), pickled(Estimator(**OPTIONS))
    for place, (time, close) in enumerate(prices.items()):
        for version in [close * 1.01] * (place % 3 == 0) + [close]:
            bar = {"close": version, "high": version * 1.002, "low": version * 0.99, "volume": 9}
            assert twin.update(time, **bar) == unbroken.update(time, **bar)
            twin = pickled(twin)
        assert repr(twin) == repr(unbroken)
    with pytest.raises(RejectedError) as caught:
        twin.update(prices.index[-1], prices.iloc[-1])
    assert caught.value.reason == "duplicate"


@pytest.mark.parametrize("copier", [copy.copy, copy.deepcopy])
def test_a_copy_is_independent_and_keeps_what_a_caller_added(copier):
    prices, original = closes("B", 50), Estimator(**OPTIONS)
    original.extend(prices[:40])
    original.desk = "rates"
    twin = copier(original)
    assert (twin.update(prices.index[40], 500.0).seq, twin.desk) == (41, "rates")
    assert_same(original.extend(prices[40:]), streamvol.estimate(prices, **OPTIONS)[40:])


def test_another_process_goes_on_with_the_backfills_numbers():
    prices, estimator = closes("h", 5_300), Estimator(**OPTIONS)
    estimator.extend(prices[:5_200])
    program = (
        "import pickle, sys; estimator, later = pickle.load(sys.stdin.buffer);"
        "pickle.dump(estimator.extend(later), sys.stdout.buffer)"
    )
    given = pickle.dumps((estimator, prices[5_200:]))
    found = subprocess.check_output([sys.executable, "-W", "error", "-c", program], input=given)
    assert_same(pickle.loads(found), streamvol.estimate(prices, **OPTIONS)[5_200:])


def test_a_pickle_names_no_class_but_the_public_one_and_stays_small():
    named = []

    class Watchful(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    for count in (3, 12_000):
        estimator = Estimator(**OPTIONS | {"params": Params(0.01, 0.02, 0.1)})
        estimator.extend(closes("h", count))
        Watchful(io.BytesIO(saved := pickle.dumps(estimator))).load()
        assert len(saved) < 350_000
    assert named == [("streamvol", "Estimator")] * 2


@pytest.mark.parametrize(
    "options",
    [
        Options(ParamChoice(per_bar={SeriesKey("A", "1d"): Params(0.01, 0.02, 0.1, 1e-4)})),
        resolve_options(params="paper", model="ou", window=4, seed=3, tick=0.5, calendar="24/5"),
        resolve_options(series=[{"match": "A*", "tick": 0.25, "params": Params(0.1, 0.2, 0.3)}]),
        Options(model=Model(abs, min, max, round, "expou")),
    ],
)
def test_settings_come_back_with_no_file_to_read(options, monkeypatch):
    monkeypatch.setattr(running, "Engine", lambda options, threads: None)  # Nothing to compile.
    saved = stored.stored_series(running.RunningSeries(SeriesKey("A", "1d"), options, None))
    opened = stored.opened_series(pickled(saved)).options
    assert opened.of("A") == options.of("A")
    assert opened.describe() == options.describe()


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match=r"format 2 by streamvol '9\.0'.*upgrade streamvol"):
        Estimator.__new__(Estimator).__setstate__({"format": 2, "streamvol": "9.0"})


def with_other_numbers(past):
    past["numbers"] -= 1


def without_a_field(past):
    del past["state"][next(name for name in past["state"] if name.startswith("filter."))]


@pytest.mark.parametrize("age", [with_other_numbers, without_a_field])
@pytest.mark.parametrize(("count", "told"), [(150, "all its 150"), (5_600, "its last 5,000")])
def test_the_state_of_another_release_is_learned_again_with_a_warning(age, count, told):
    prices, estimator = closes("h", count + LATER_BARS), Estimator(**OPTIONS)
    estimator.extend(prices[:count])
    state = estimator.__getstate__()
    age(state["past"])
    for name, (kind, values) in state["past"]["state"].items():
        if name.startswith("filter."):  # These must not be trusted.
            state["past"]["state"][name] = kind, bytes(len(values))
    with pytest.warns(UserWarning, match=f"A 1h was pickled by .* again from {told} bars"):
        estimator.__setstate__(state)
    found, wanted = estimator.extend(prices[count:]), streamvol.estimate(prices, **OPTIONS)[count:]
    assert_same(found, wanted, **{"rtol": 0.02} if count > running.KEPT_BARS else {})
    assert found.m.tolist() == wanted.m.tolist()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("format_number", range(1, stored.FORMAT + 1))
@pytest.mark.parametrize("releases_later", [0, 1])
def test_a_recorded_pickle_opens_and_goes_on(format_number, name, releases_later, monkeypatch):
    monkeypatch.setattr(stored, "NUMBERS_VERSION", stored.NUMBERS_VERSION + releases_later)
    spacing, count, options = CASES[name]
    saved = pickle.loads(gzip.decompress(FIXTURES[format_number - 1].read_bytes()))[name]
    with warnings.catch_warnings(record=True) as relearned:
        warnings.simplefilter("always")
        estimator = pickle.loads(saved)
    prices = closes(spacing, count + LATER_BARS)
    for close, revision in ((123.0, 2), (prices.iloc[count - 1], 3)):  # It was corrected once.
        assert estimator.update(prices.index[count - 1], close).revision == revision
    found, wanted = estimator.extend(prices[count:]), streamvol.estimate(prices, **options)[count:]
    # Only a series that has lost its first bars may differ, and only if it says so.
    assert_same(found, wanted, rtol=0.05 if relearned and name == "long" else 1e-9)
    assert np.isfinite(found.filter_sigma.iloc[-1])
    assert releases_later or not relearned

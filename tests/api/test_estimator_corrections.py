"""What corrections and bad bars do to an `Estimator`."""

import pickle

import pandas as pd
import pytest

from streamvol import Estimator, InputError, RejectedError, estimate

QUICK = {"iterations": 50}
DAYS = pd.Series(
    [100.0, 101.0, 99.5] * 10, pd.bdate_range("2024-01-01", periods=30, tz="UTC"), name="A"
)


def copied(estimator):
    return pickle.loads(pickle.dumps(estimator))


@pytest.mark.parametrize("between", [lambda estimator: estimator, copied], ids=["kept", "pickled"])
@pytest.mark.parametrize("count", [3, 30], ids=["warming", "warm"])
def test_a_close_may_return_to_a_value_that_was_corrected(count, between):
    *earlier, (time, _) = DAYS[:count].items()
    estimator = Estimator(**QUICK)
    for bar in earlier:
        estimator.update(*bar)
    results = []
    for close in (98.0, 85.0, 98.0):
        results.append(estimator.update(time, close).to_dict())
        estimator = between(estimator)
    assert results[2] == results[0] | {"revision": 2}
    with pytest.raises(RejectedError) as refusal:
        estimator.update(time, 98.0)
    assert refusal.value.reason == "duplicate"


def test_history_may_return_the_latest_close_to_a_value_that_was_corrected():
    estimator = Estimator(**QUICK)
    estimator.extend(DAYS[:20])
    estimator.update(DAYS.index[19], 85.0)
    found = estimator.extend(DAYS[19:])
    assert found.filter_sigma.tolist() == estimate(DAYS, **QUICK).filter_sigma[19:].tolist()


@pytest.mark.parametrize("close", [-1.0, 0.0, float("nan"), float("inf")])
@pytest.mark.parametrize("held", [1, 2])
def test_a_bad_bar_leaves_an_unknown_interval_as_it_was(held, close):
    given, spared = Estimator(**QUICK), Estimator(**QUICK)
    for bar in DAYS[:held].items():
        given.update(*bar)
        spared.update(*bar)
    with pytest.raises(RejectedError):
        given.update(DAYS.index[held - 1] + pd.Timedelta("5min"), close)
    assert repr(given) == repr(spared)
    for bar in DAYS[held:].items():
        assert given.update(*bar) == spared.update(*bar)


def test_bad_history_leaves_an_unknown_interval_as_it_was():
    estimator = Estimator(**QUICK)
    shown = repr(estimator)
    minutes = pd.Series(-1.0, pd.date_range("2024-01-01", periods=5, freq="5min"), name="B")
    with pytest.raises(InputError):
        estimator.extend(minutes)
    assert repr(estimator) == shown
    pd.testing.assert_frame_equal(estimator.extend(DAYS), estimate(DAYS, **QUICK))

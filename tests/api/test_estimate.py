import doctest
import inspect
import json
import math
import re
from operator import attrgetter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamvol.api
from streamvol import Estimator, InputError, Model, Params, RejectedError
from streamvol.bus.decoding.decode import Decoder
from streamvol.bus.settings.tables import SourceSettings
from streamvol.data.bars import to_datetime
from streamvol.engine.options.options import Options
from streamvol.files.estimation import OPTION_NAMES, resolve_options
from streamvol.files.options import ReadOptions
from tests.support.series import as_message, expected_results, market

BARS = market(30)
PRICES = pd.Series([bar.close for bar in BARS], pd.to_datetime([b.time for b in BARS], unit="us"))


def test_a_series_a_frame_and_a_table_give_the_same_rows():
    frame = PRICES.rename("close").rename_axis("time").reset_index()
    wanted = [result["y_hat"] for result in expected_results(BARS)[10:]]
    for data in (PRICES, frame, pa.Table.from_pandas(frame)):
        result = streamvol.estimate(data)
        assert result.y_hat[10:].tolist() == wanted
        assert result.y_hat[:10].isna().all()
        assert str(result.time.dt.tz) == "UTC"


def test_a_result_reads_as_attributes_keys_or_json():
    estimator = Estimator(symbol="A")
    for bar in BARS:
        result = estimator.update(as_message(bar)["time"], bar.close)
    assert json.loads(json.dumps(result.to_dict())) == expected_results(BARS)[-1]
    assert result["filter"]["sigma"] == result.filter.sigma > 0


@pytest.mark.parametrize("interval", ["1s", "5m", "1d", "1w"])
def test_an_estimator_finds_its_interval_even_if_the_second_bar_is_missing(interval):
    bars, estimator = market(20, interval=interval), Estimator(symbol="A")
    del bars[1]
    results = [estimator.update(as_message(bar)["time"], bar.close).to_dict() for bar in bars]
    assert results[10:] == expected_results(bars)[10:]


@pytest.mark.parametrize("step", ["B", "5min"])
def test_local_midnights_mean_the_same_singly_in_a_frame_and_in_a_message(step):
    times = pd.date_range("2024-03-25", periods=30, freq=step, tz="Europe/Paris")
    frame, estimator = streamvol.estimate(PRICES.set_axis(times)), Estimator()
    results = [estimator.update(*bar) for bar in zip(times, PRICES, strict=True)]
    assert [(r.time, r.y_hat) for r in results[10:]] == [
        *zip(frame.time, frame.y_hat, strict=True)
    ][10:]

    decoder = Decoder(
        SourceSettings(url="ws://localhost", symbols=["A"], interval=frame.interval[0])
    )
    for key in ("close", "CLOSE"):  # The plain path and the careful one.
        sent = json.dumps([{"time": time.isoformat(), key: 1} for time in times])
        assert [to_datetime(bar.time) for bar in decoder.decode(sent.encode()).bars] == [
            *frame.time
        ]


@pytest.mark.parametrize(
    "name",
    [*sorted(set(streamvol.__all__) - {"__version__"}), "Estimator.update", "Estimator.extend"],
)
def test_a_docstring_names_every_parameter_and_its_example_runs(name):
    public = attrgetter(name)(streamvol)
    described = re.findall(r"\w+", public.__doc__.partition(">>>")[0])
    is_error = name.endswith("Error")  # Python knows no signature for those.
    parameters = () if is_error else inspect.signature(public).parameters
    assert set(parameters) - {"self", "unknown", *described} == set()
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0 == outcome.failed


@pytest.mark.parametrize(
    ("public", "others"),
    [(streamvol.estimate, ReadOptions.__struct_fields__), (Estimator, ("symbol", "interval"))],
)
def test_every_option_is_a_keyword_that_shows_its_true_default(public, others):
    shown = inspect.signature(public).parameters
    assert resolve_options(**{name: shown[name].default for name in OPTION_NAMES}) == Options()
    assert set(others) <= set(shown)


def test_a_path_gives_what_its_frame_does_and_is_advised_in_keywords(tmp_path):
    path = tmp_path / "A.csv"
    PRICES.round(4).rename("close").rename_axis("time").to_csv(path)
    wanted = streamvol.estimate(PRICES.round(4).rename("A"))
    for data in (path, str(path), tmp_path):
        pd.testing.assert_frame_equal(streamvol.estimate(data), wanted)
    path.write_text("date,close\n01/02/2020,5\n")
    with pytest.raises(InputError, match=r"A\.csv.*date_order="):
        streamvol.estimate(path)
    with pytest.raises(InputError, match=r"missing\.csv"):
        streamvol.estimate(tmp_path / "missing.csv")


def test_a_column_that_could_be_a_series_and_is_not_read_is_warned_of(tmp_path):
    frame = pd.DataFrame({"A": PRICES, "B": 2 * PRICES, "C": PRICES.pct_change()})
    frame.to_csv(path := tmp_path / "wide.csv", index_label="date")
    for data in (frame, path):
        with pytest.warns(UserWarning, match=r"did not read .*C.*close_column=") as caught:
            assert set(streamvol.estimate(data).symbol) == {"A", "B"}
        assert [warning.filename for warning in caught] == [__file__]


def test_a_name_that_reads_like_a_warning_or_a_flag_stays_a_name(tmp_path, recwarn):
    path = tmp_path / "a--decimal; did not read x (see close_column=...).csv"
    PRICES.rename("Close").to_csv(path, index_label="date")
    assert streamvol.estimate(path, symbol="A").attrs["read"].startswith(f"{path}: ")
    assert not recwarn


def test_a_refused_bar_raises_and_changes_nothing():
    estimator = Estimator()
    estimator.update("2024-01-02", 10)
    for time, close, reason in [
        ("2024-01-02", 10, "duplicate"),
        ("2024-01-01", 11, "late"),
        ("2024-01-03", 0, "bad_price"),
        ("2024-01-03", True, "bad_price"),
        ("2024-01-03", "dear", "bad_price"),
        ("someday", 11, "bad_time"),
    ]:
        with pytest.raises(RejectedError) as caught:
            estimator.update(time, close)
        assert caught.value.reason == reason
    assert estimator.update("2024-01-02", 12).revision == 1
    assert estimator.update("2024-01-03", 12).seq == 2


def test_estimate_warns_of_the_bars_it_leaves_out():
    prices = PRICES.copy()
    prices.iloc[15] = -1
    with pytest.warns(UserWarning, match=r"1 bad_price.*has the close -1"):
        assert len(streamvol.estimate(prices)) == 29


def test_options_reach_the_engine():
    options = {"params": Params(0.02, 0.1, 0.2), "window": np.int64(3), "horizons": np.array([7])}
    result = streamvol.estimate(PRICES, symbol="X", model="heston", **options)
    last = result.iloc[-1]
    assert (last.symbol, last.m, result.status[3]) == ("X", 0.02, "ok")
    assert last.sigma_hat == pytest.approx(math.sqrt(last.y_hat))
    assert [name for name in result if name.startswith("sigma_h")] == ["sigma_hat", "sigma_h7"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"windw": 5}, "did you mean 'window'"),
        ({"window": 1}, "window must be a whole number from 2"),
        ({"iterations": 10**9}, "iterations must be"),
        ({"horizons": [1, 1]}, "different numbers"),
        ({"horizons": "1,x"}, "horizons must be"),
        ({"model": "hestn"}, "did you mean 'heston'"),
        ({"params": "papr"}, "did you mean 'paper'"),
        ({"params": Params(0.01, 2, 0.1)}, "alpha must lie between"),
        ({"tick": -1}, "tick must be"),
        ({"threads": -1}, "threads must be"),
    ],
)
def test_a_wrong_option_is_named(options, complaint):
    with pytest.raises(InputError, match=complaint):
        streamvol.estimate(PRICES, **options)


@pytest.mark.parametrize(
    ("f_inverse", "complaint"),
    [
        (lambda sigma, p: sigma, "does not undo f"),
        (lambda sigma: sigma, "takes a number and the Params"),
        (lambda sigma, p: json.loads(str(sigma / p.m)), "cannot compile"),
    ],
)
def test_a_faulty_model_is_explained(f_inverse, complaint):
    model = Model(lambda y, p: p.m * y, lambda y, p: y - 1, lambda y, p: p.k, f_inverse)
    with pytest.raises(InputError, match=complaint):
        Estimator(model=model, iterations=100)

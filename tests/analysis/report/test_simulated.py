import json

import pytest

from streamvol.analysis.report.document import to_json
from streamvol.analysis.report.simulated import simulated_report
from streamvol.engine.options.options import Options


@pytest.fixture(scope="module")
def found():
    document = json.loads(to_json(simulated_report(Options(iterations=10_000), bars=40_000)))
    return document | {name: row["value"] for name, row in document["findings"].items()}


def test_the_search_follows_the_truth_and_is_noisier_than_an_ewma(found):
    assert found["slope"] == pytest.approx(1, abs=0.06)
    assert found["bias"] == pytest.approx(-0.07, abs=0.04)
    assert found["rmse"] == pytest.approx(0.77, abs=0.03)
    assert found["ewma_rmse"] == pytest.approx(0.18, abs=0.02)
    assert found["band_coverage"] == pytest.approx(0.9, abs=0.04)


def test_more_candidates_lower_the_error(found):
    rmse = found["plots"]["iterations"]["layers"][0]
    assert rmse["x"] == [10, 100, 1_000, 10_000, 100_000]
    assert rmse["y"] == sorted(rmse["y"], reverse=True)
    assert rmse["y"][-1] == pytest.approx(0.66, abs=0.03)


def test_the_true_y_forecasts_best_and_a_single_estimate_worst(found):
    errors = {row["Method"]: row["E(1)"]["value"] for row in found["tables"]["forecast_error"]}
    ranked = sorted(errors, key=errors.get)
    assert (ranked[0], ranked[-1], len(ranked)) == ("True Y", "Search Ŷ", 6)


def test_a_wrong_m_shifts_the_estimate_by_its_logarithm(found):
    assert found["low_bias"] - found["high_bias"] == pytest.approx(0.268, abs=0.02)


def test_only_a_hundredfold_detrending_error_lifts_calm_bars_far(found):
    assert max(abs(found["calm_bias_1"]), abs(found["calm_bias_10"])) < 0.2
    assert found["calm_bias_100"] > 1

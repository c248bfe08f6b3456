import subprocess
import sys
import tomllib

import pandas as pd
import pytest

from streamvol.cli.main import main
from tests.support.paths import closes_of, write_closes


def run(*words):
    return main(list(map(str, words)))


def fitted(path):
    return {series["symbol"]: series for series in tomllib.loads(path.read_text("utf-8"))["series"]}


@pytest.mark.parametrize("model", ["expou", "heston"])
def test_the_file_feeds_params_and_a_short_series_is_only_skipped(tmp_path, capsys, model):
    prices = write_closes(tmp_path / "p.csv", OLD=closes_of(600), NEW=closes_of(50))
    params, out = tmp_path / "p.toml", tmp_path / "out.arrow"
    assert run("calibrate", prices, "--out", params) == 0
    printed = capsys.readouterr().err
    assert "warning: NEW 1d is too short to calibrate" in printed
    assert "wrote 1 of 2 series" in printed
    assert list(fitted(params)) == ["OLD"]

    flags = ("--params", params, "--model", model, "--iterations", 100)
    assert run("backfill", prices, "--out", out, *flags) == 0
    levels = pd.read_feather(out).dropna().groupby("symbol", observed=True)["m"].unique()
    assert levels["OLD"].tolist() == [fitted(params)["OLD"][model]["m"]]
    assert len(levels["NEW"]) > 1


def test_when_nothing_can_be_fitted_the_old_file_stays(tmp_path, capsys):
    prices = write_closes(tmp_path / "p.csv", A=closes_of(60), B=closes_of(50))
    (params := tmp_path / "p.toml").write_text("old")
    assert run("calibrate", prices, "--out", params) == 2
    complaint = capsys.readouterr().err.splitlines()[-1]
    assert complaint.startswith("streamvol: A 1d is too short to calibrate: it needs 200")
    assert complaint.endswith("(nor could 1 more be fitted)")
    assert params.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_the_input_is_never_overwritten(tmp_path, capsys):
    prices = write_closes(tmp_path / "p.csv", A=closes_of(300))
    assert run("calibrate", tmp_path, "--out", prices) == 2
    assert "is also an input" in capsys.readouterr().err


def test_it_needs_no_extra(tmp_path):
    prices, params = write_closes(tmp_path / "p.csv", A=closes_of(300)), tmp_path / "p.toml"
    program = (
        "import sys; sys.modules.update(scipy=None, matplotlib=None, arch=None);"
        "from streamvol.cli.main import main; sys.exit(main())"
    )
    subprocess.run(
        [sys.executable, "-c", program, "calibrate", prices, "--out", params], check=True
    )
    assert list(fitted(params)) == ["A"]


def test_the_dow_jones_has_the_papers_m_and_a_far_smaller_beta(market_data, tmp_path):
    params = tmp_path / "p.toml"
    assert run("calibrate", market_data / "daily/djia_1900_2006.arrow", "--out", params) == 0
    fit = fitted(params)["DJIA"]["expou"]
    assert 7e-3 < fit["m"] < 8e-3
    assert 0.15 < fit["beta"] < 0.3

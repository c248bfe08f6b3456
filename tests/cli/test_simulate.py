import numpy as np
import pandas as pd
import pytest

from streamvol.cli.main import main


@pytest.fixture
def simulate(tmp_path):
    def run(flags):
        assert main(["simulate", "--out", str(tmp_path / "s.arrow"), *flags.split()]) == 0
        return pd.read_feather(tmp_path / "s.arrow")

    return run


def test_y_is_the_log_volatility_of_its_own_bars_return(simulate):
    bars = simulate("--bars 20000")
    assert bars.sigma.to_numpy() == pytest.approx(7.5e-3 * np.exp(bars.y))
    assert (np.log(bars.close).diff() / bars.sigma).std() == pytest.approx(1, abs=0.02)
    assert bars.time.is_monotonic_increasing
    assert set(bars.time.dt.day_of_week) == set(range(5))


def test_the_seed_decides_and_symbols_are_independent(simulate):
    two, three = simulate("--bars 50 --symbols 2"), simulate("--bars 50 --symbols 3")
    assert two.equals(three[:100])
    assert three.groupby("symbol").close.last().nunique() == 3
    assert not two.y.equals(simulate("--bars 50 --symbols 2 --seed 1").y)


def test_other_intervals_get_rescaled_parameters(simulate):
    bars = simulate("--bars 100 --interval 1h")
    assert bars.sigma.to_numpy() == pytest.approx(7.5e-3 / 24**0.5 * np.exp(bars.y))
    months = simulate("--bars 30 --interval 1mo")
    assert months.sigma.to_numpy() == pytest.approx(7.5e-3 * 21**0.5 * np.exp(months.y))
    assert set(months.time.dt.day) == {1}

import json

import pytest

from streamvol.cli.watch_lines import json_line, plain_line
from tests.support.subscribers import made_up, typed


def test_a_line_names_its_numbers():
    assert plain_line(typed(1, "BTC/USD", revision=2, flags=["gap", "suspect"])) == (
        "2024-01-02T00:00:00Z BTC/USD 1d close=101.25 status=ok filter_sigma_annual=0.16 "
        "filter_sigma=0.01 sigma_hat=0.011 filter_value_at_risk_h1=0.025 "
        "revision=2 flags=gap,suspect"
    )


def test_null_estimates_are_left_out():
    assert "sigma_hat" not in plain_line(typed(sigma_hat=None))


@pytest.mark.parametrize("symbol", ["A B", "A\nB", "\x1b[2J", "\x9b2J", "\u202eA", '"', "=1+1"])
def test_an_odd_symbol_stays_one_inert_word(symbol):
    plain, whole = plain_line(typed(1, symbol)), json_line(typed(1, symbol))
    assert (plain + whole).isprintable()
    assert json.JSONDecoder().raw_decode(plain.partition(" ")[2])[0] == symbol
    assert json.loads(whole) == made_up(1, symbol)


def test_a_line_says_when_its_numbers_are_points():
    assert plain_line(typed(changes="absolute")).endswith("_h1=0.025 changes=absolute")

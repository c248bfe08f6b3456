import math

import numpy as np

from streamvol.data.bars import Bars
from streamvol.data.intervals import SECOND
from streamvol.data.results import GAP
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.service.demo.market import INSTRUMENTS, TRUTH_KEPT, Market

NOW = 1_800_000_000.5


def of(symbol, bars):
    return [bar for bar in bars if bar.key.symbol == symbol]


def test_bars_follow_one_another_and_none_is_given_before_it_has_ended():
    market = Market()
    bars = market.open(NOW, 20)
    # The clock stands, ticks, is set back, and then jumps as after a sleep.
    for now in (NOW, NOW + 1, NOW - 500, NOW + 2, *[NOW + 1500] * 16):
        given = market.bars_ended_by(now, most_seconds=100)
        assert len(given) <= 100 * len(INSTRUMENTS)
        assert all(bar.time + SECOND <= now * SECOND for bar in given)
        bars += given

    seconds = [bar.time // SECOND for bar in of("CALM", bars)]
    assert seconds == list(range(int(NOW) - 20, int(NOW) + 1500))
    results = Engine(Options(), threads=1).process(Bars.of(bars)).results
    assert len(results) == len(bars)
    assert not (results.rows["flags"] & GAP).any()


def test_the_truth_is_what_each_bars_return_was_drawn_with():
    market = Market()
    bars = of("TURBULENT", market.open(NOW, 5000))
    truth = market.truth("TURBULENT")
    returns = np.diff(np.log([bar.close for bar in bars]))
    sigmas = np.array([truth[bar.time // SECOND] for bar in bars[1:]])
    assert sigmas.max() > 10 * sigmas.min()
    assert math.isclose(np.std(returns / sigmas), 1, abs_tol=0.03)


def test_only_so_much_of_the_truth_is_kept():
    market = Market()
    market.open(NOW, TRUTH_KEPT + 50)
    assert len(market.truth("CALM", 10**6)) == TRUTH_KEPT
    assert sorted(market.truth("CALM", 2)) == [int(NOW) - 2, int(NOW) - 1]
    assert market.truth("NO SUCH") == {}


def test_the_series_move_with_the_index_as_their_correlations_say():
    market = Market()
    bars = market.open(NOW, 3000)

    def shocks(symbol):
        sigmas = list(market.truth(symbol).values())[-2::-1]
        return np.diff(np.log([bar.close for bar in of(symbol, bars)])) / sigmas

    correlations = {each.symbol: each.correlation for each in INSTRUMENTS}
    for symbol in ("STEADY", "SLEEPY"):
        expected = correlations["INDEX"] * correlations[symbol]
        assert abs(np.corrcoef(shocks("INDEX"), shocks(symbol))[0, 1] - expected) < 0.05

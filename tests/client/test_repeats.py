from streamvol.client.repeats import Repeats
from tests.support.subscribers import typed


def test_a_series_only_moves_forward_and_corrections_pass():
    arrivals = [(1, 0), (2, 0), (1, 0), (2, 0), (2, 1), (2, 0), (2, 1), (2, 2), (3, 0), (2, 2)]
    repeats = Repeats()
    passed = [(seq, n) for seq, n in arrivals if repeats.is_news(typed(seq, revision=n))]
    assert passed == [(1, 0), (2, 0), (2, 1), (2, 2), (3, 0)]


def test_each_interval_of_each_symbol_is_its_own_series():
    results = [typed(5), typed(1, "B"), typed(1, interval="1w")]
    assert all(map(Repeats().is_news, results))


def test_past_the_limit_the_series_that_is_longest_quiet_is_forgotten():
    repeats = Repeats(most_series=2)
    for result in (typed(1, "A"), typed(1, "B"), typed(2, "A"), typed(1, "C")):
        repeats.is_news(result)
    assert not repeats.is_news(typed(2, "A"))
    assert repeats.is_news(typed(1, "B"))

import pytest
from scipy.stats import binom

from streamvol.data.zones import zone_of


def test_the_zones_of_250_tests_are_basels_table():
    assert [zone_of(250, n) for n in range(12)] == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2
    assert zone_of(250, 250) == "red"


@pytest.mark.parametrize("tests", [3, 20, 99, 249])
@pytest.mark.parametrize("tail", [0.01, 0.05])
def test_fewer_tests_follow_the_binomial_law(tests, tail):
    for breaches in range(1, tests + 1):
        chance = binom.cdf(breaches, tests, tail)
        wanted = "red" if chance >= 0.9999 else "yellow" if chance >= 0.95 else "green"
        assert zone_of(tests, breaches, tail) == wanted


def test_no_breach_is_green_however_few_the_tests():
    assert {zone_of(tests, 0) for tests in range(251)} == {"green"}

"""Whether breaches of a value at risk came as often as they should, and independently.

Both tests are likelihood ratios, which tend to χ² with one degree of freedom.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

TAIL = 0.01  # Of the value at risk that every result has.
LEAST_TESTS = 100  # For a verdict. One breach is then expected.

_SIGNIFICANCE = 0.05


class BreachCount(NamedTuple):
    """How often a 99% value at risk was passed."""

    tests: int
    breaches: int

    @property
    def expected(self) -> float:
        return TAIL * self.tests

    def p_value(self) -> float:
        return kupiec_p(self.tests, self.breaches, TAIL)

    def verdict(self) -> str:
        """Put Kupiec's test into words."""
        if self.tests < LEAST_TESTS:
            return "Too few tests"
        if self.p_value() >= _SIGNIFICANCE:
            return "Passed"
        return "Too many breaches" if self.breaches > self.expected else "Too few breaches"


def kupiec_p(tests: int, breaches: int, tail: float) -> float:
    """Test that each bar is breached with the chance `tail`. With no tests, give NaN."""
    if not tests:
        return math.nan
    return _p_value([breaches, tests - breaches], [tests * tail, tests * (1 - tail)])


def christoffersen_p(pairs: Sequence[Sequence[int]]) -> float:
    """Test that a breach is no more or less likely after a breach. With no pairs, give NaN.

    `pairs[i][j]` counts the tests of outcome j that followed one of outcome i, where 1 is a breach.
    """
    earlier, later = list(map(sum, pairs)), list(map(sum, zip(*pairs, strict=True)))
    if not (total := sum(earlier)):
        return math.nan
    expected = [row * column / total for row in earlier for column in later]
    return _p_value([*pairs[0], *pairs[1]], expected)


def _p_value(counts: Sequence[int], expected: Sequence[float]) -> float:
    ratio = 2 * sum(n * math.log(n / e) for n, e in zip(counts, expected, strict=True) if n)
    return math.erfc(math.sqrt(max(ratio, 0) / 2))

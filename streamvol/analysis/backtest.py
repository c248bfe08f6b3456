"""Whether a one-bar 99% value at risk has held: Kupiec's test, and the Basel traffic light."""

import math
from typing import Literal, NamedTuple

from streamvol.analysis.rivals import TAIL

BASEL_BARS = 250

Zone = Literal["green", "yellow", "red"]

# The Basel zones begin where a true level gives at most that many breaches this often.
_YELLOW, _RED = 0.95, 0.9999


class Backtest(NamedTuple):
    forecasts: int
    breaches: int

    @property
    def expected(self) -> float:
        return TAIL * self.forecasts

    def p_value(self) -> float:
        """Of Kupiec's likelihood ratio, which is χ² with one degree of freedom."""
        counts = self.breaches, self.forecasts - self.breaches
        expected = self.expected, self.forecasts - self.expected
        ratio = 2 * sum(n * math.log(n / e) for n, e in zip(counts, expected, strict=True) if n)
        return math.erfc(math.sqrt(max(ratio, 0) / 2))

    def zone(self) -> Zone:
        """For up to `BASEL_BARS` forecasts."""
        at_most = sum(
            math.comb(self.forecasts, n) * TAIL**n * (1 - TAIL) ** (self.forecasts - n)
            for n in range(self.breaches + 1)
        )
        return "green" if at_most < _YELLOW else "yellow" if at_most < _RED else "red"

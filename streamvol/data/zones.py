"""Basel's traffic light, which says whether a value at risk has been breached too often."""

import math
from functools import lru_cache
from typing import Literal

BASEL_TESTS = 250

Zone = Literal["green", "yellow", "red"]

# A zone begins where a true level gives at most that many breaches this often.
_YELLOW, _RED = 0.95, 0.9999


@lru_cache(maxsize=4096)
def zone_of(tests: int, breaches: int, tail: float = 0.01) -> Zone:
    """Give the zone of up to `BASEL_TESTS` tests, each of which should breach by chance `tail`."""
    if not breaches:  # The rule alone would fault a series for having had few tests.
        return "green"
    at_most = sum(
        math.comb(tests, n) * tail**n * (1 - tail) ** (tests - n) for n in range(breaches + 1)
    )
    return "green" if at_most < _YELLOW else "yellow" if at_most < _RED else "red"

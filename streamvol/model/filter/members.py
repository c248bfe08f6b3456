"""What a member of the mixture is, and the constants by which a bar is read."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

FACTORS = 3
MAX_MEMBERS = 4

Members = NDArray[Any]
Triple = tuple[float, float, float]  # For the slow, the fast and the fleeting factor.


class Member(NamedTuple):
    """One model. Each factor's three sizes are shares of its standard deviation at rest."""

    half_life: Triple  # In days.
    spread: Triple  # From shocks of its own.
    leverage: Triple = (0.0, 0.0, 0.0)  # From returns: negative if a fall raises volatility.
    trend: Triple = (0.0, 0.0, 0.0)  # From returns that carry on the way the price has been going.
    volume: Triple = (0.0, 0.0, 0.0)  # From the news in a bar's volume.
    jump: Triple = (0.0, 0.0, 0.0)  # The step that a jump overnight gives it, and no share.
    # Intraday, a half-life is half_life · (bars in a day)^power bars. At 0 it is counted in bars.
    rescale_power: Triple = (1.0, 1.0, 1.0)
    trend_half_life: float = 20.0
    nu: float = 1000.0  # The return's degrees of freedom,
    range_nu: float = 1000.0  # and those of a variance that was read from a range.
    level_sd: float = 1.0  # Standard deviations: of the level at the start,
    level_drift: float = 3e-4  # of its change in a day,
    gain_sd: float = 0.25  # and the same two for the gain.
    gain_drift: float = 3e-3
    heavy_losses: float = 0.0  # Deviations that value at risk adds for skew and tails, at first:
    heavy_gains: float = 0.0  # for a long position, and for a short one.
    prior: float = 1.0  # Its weight before any evidence.


MEMBER = np.dtype(
    [
        (name, "<f8", (FACTORS,) if kind is Triple else ())
        for name, kind in Member.__annotations__.items()
    ]
)


class Reading(NamedTuple):
    """The same for every member. Variances are in those of an ordinary bar or day."""

    range_degrees: float = 4.0  # The squared returns that a bar with a range is worth.
    return_share: float = 0.2  # The range alone makes too little of a jump.
    night_cap: float = 2.0  # A night's squared return counts ever less past this variance.
    volume_days: float = 40.0  # The memory of the usual volume.
    jump_threshold: float = 8.0  # A night is a jump at this many times the usual square.
    echo_gain: float = 0.4  # The first guess of the variance that a unit of echo adds.


READING = np.dtype([(name, "<f8") for name in Reading._fields])


def member_table(*members: Member) -> Members:
    return np.array([tuple(member) for member in members], MEMBER)


def expou_member(alpha: float, k: float) -> Member:
    """Express the paper's model as a member, given its parameters for one bar."""
    decay = 1 - alpha
    return Member(
        half_life=(np.log(0.5) / np.log(decay), 1.0, 1.0),
        spread=(k / np.sqrt(1 - decay**2), 0.0, 0.0),
        rescale_power=(0.0, 0.0, 0.0),
    )

"""Each estimation option, declared once. It imports no NumPy, so that `--help` is instant."""

from enum import Flag, auto
from typing import Any, NamedTuple


class Affects(Flag):
    NUMBERS = auto()  # Of any bar that is held.
    INTRADAY_NUMBERS = auto()  # Only of bars shorter than a day.
    BUILDING = auto()  # Which bars are built from the input.
    HOURS = auto()  # A symbol's hours, and so where its open bars end.


class Option(NamedTuple):
    default: Any  # As a user would give it.
    kind: Any  # Its type in the settings file. A list comes first among the alternatives.
    metavar: str
    help: str  # `{}` stands for the default.
    affects: Affects = Affects.NUMBERS
    per_series: bool = False  # Whether a `[[series]]` table may set it.


OPTIONS = {
    "params": Option(
        "auto",
        str,
        "auto|paper|FILE",
        "the search's parameters: learned, the paper's, or from calibrate (default: {})",
        per_series=True,
    ),
    "model": Option("expou", str, "expou|ou|heston", "the volatility model (default: {})"),
    "window": Option(10, int, "S", "returns in each search (default: {})"),
    "iterations": Option(100_000, int, "I", "candidates to try (default: {})"),
    "horizons": Option(
        (1, 5, 20, 100), list[int] | str, "H,H,...", "bars ahead to forecast (default: {})"
    ),
    "levels": Option(
        (),
        list[float] | float | str,
        "L,L,...",
        "further levels of value at risk, long and short, such as 0.95,0.975",
    ),
    "seed": Option(0, int, "N", "seed of the random draws (default: {})"),
    "fresh_draws": Option(
        False,
        bool,
        "",
        "draw new candidates for every bar, as the paper does (thousands of times slower)",
    ),
    "calendar": Option(
        None,
        str,
        "NAME",
        "trading hours, such as XNYS, 24/7 or 24/5 (default: learned from the bars)",
        Affects.NUMBERS | Affects.HOURS,
        per_series=True,
    ),
    "tick": Option(None, float, "STEP", "the price step (default: learned)", per_series=True),
    "changes": Option(
        "log",
        str,
        "log|absolute",
        "absolute for a yield, a spread or another series that can reach zero (default: {})",
        per_series=True,
    ),
    "resample": Option(
        (),
        list[str] | str,
        "I,I,...",
        "the intervals to publish, built from shorter bars or trades, such as 1m,1d",
        Affects.BUILDING,
        per_series=True,
    ),
    "regular_hours": Option(
        False,
        bool,
        "",
        "leave out what falls outside the calendar's sessions",
        Affects.INTRADAY_NUMBERS | Affects.BUILDING | Affects.HOURS,
        per_series=True,
    ),
    "day_ends": Option(
        None,
        str,
        "'HH:MM ZONE'",
        "where a built day ends (default: with the calendar's session, or at midnight UTC)",
        Affects.BUILDING | Affects.HOURS,
        per_series=True,
    ),
    "closing_auction": Option(
        None,
        str,
        "TIME",
        "how long after a session's close a trade or part still belongs to it, such as 6m "
        "(default: 2s for trades, and nothing for bars)",
        Affects.INTRADAY_NUMBERS | Affects.BUILDING | Affects.HOURS,
        per_series=True,
    ),
}

PER_SERIES = tuple(name for name, option in OPTIONS.items() if option.per_series)


def affecting(what: Affects) -> list[str]:
    """Name the options that affect any of these."""
    return [name for name, option in OPTIONS.items() if option.affects & what]

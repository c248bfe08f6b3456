"""The flags that decide the numbers, shared by the commands."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamvol.engine.options.options import Options

_FLAGS: dict[str, dict[str, Any]] = {
    "params": {
        "metavar": "auto|paper|FILE",
        "help": "the search's parameters: learned, the paper's, or from calibrate (default: auto)",
    },
    "model": {"metavar": "expou|ou|heston", "help": "the volatility model (default: expou)"},
    "window": {"type": int, "metavar": "S", "help": "returns in each search (default: 10)"},
    "iterations": {"type": int, "metavar": "I", "help": "candidates to try (default: 100000)"},
    "horizons": {"metavar": "H,H,...", "help": "bars ahead to forecast (default: 1,5,20,100)"},
    "levels": {
        "metavar": "L,L,...",
        "help": "further levels of value at risk, long and short, such as 0.95,0.975",
    },
    "seed": {"type": int, "metavar": "N", "help": "seed of the random draws (default: 0)"},
    "fresh_draws": {
        "action": "store_const",
        "const": True,
        "help": "draw new candidates for every bar, as the paper does (thousands of times slower)",
    },
    "calendar": {
        "metavar": "NAME",
        "help": "trading hours, such as XNYS, 24/7 or 24/5 (default: learned from the bars)",
    },
    "tick": {"type": float, "metavar": "STEP", "help": "the price step (default: learned)"},
    "resample": {
        "metavar": "I,I,...",
        "help": "the intervals to publish, built from shorter bars or trades, such as 1m,1d",
    },
    "regular_hours": {
        "action": "store_const",
        "const": True,
        "help": "leave out what falls outside the calendar's sessions",
    },
    "day_ends": {
        "metavar": "'HH:MM ZONE'",
        "help": "where a built day ends with no calendar (default: midnight UTC)",
    },
}


def add_estimation_arguments(parser: ArgumentParser, *names: str) -> None:
    """Add the named flags, or all of them."""
    group = parser.add_argument_group("estimation")
    for name in names or _FLAGS:
        group.add_argument("--" + name.replace("_", "-"), **_FLAGS[name])


def given_options(args: Namespace) -> dict[str, Any]:
    return {name: value for name in _FLAGS if (value := getattr(args, name, None)) is not None}


def options_from(args: Namespace) -> "Options":
    from streamvol.files.estimation import resolve_options

    return resolve_options(**given_options(args))

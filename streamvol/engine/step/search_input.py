"""What the search needs of a series: its parameters for one bar, and sizes of returns."""

import math

import numpy as np

from streamvol.model.jit import Record, inner

SEARCH_INPUT = np.dtype(
    [
        *((name, "<f8") for name in ("m", "alpha", "k", "drift", "learns")),
        ("per_day", "<f8", (4,)),  # The same four for a day; zeros if they were given for a bar.
        *((name, "<f8") for name in ("days_per_bar", "day_weight")),  # What they were rescaled by.
        *((name, "<f8") for name in ("count", "sum_log_sizes", "bars", "sum_returns")),
        *((name, "<f8") for name in ("fixed_tick", "moves", "least_move", "earlier_least_move")),
        ("zero_share", "<f8"),
    ]
)

_MEAN_LOG_ABS_NORMAL = -(np.euler_gamma + math.log(2)) / 2
_TICK_MEMORY = 30  # The tick is the least of the last one to two times this many moves.
_DRIFT_PRIOR = 250  # Bars of zero drift that the mean return starts from.

# Prices are coarse when a tick is this many deviations, and this share of closes are unchanged.
_COARSE_TICK, _COARSE_ZEROS = 0.5, 0.05
_ZEROS_MEMORY = 50


@inner
def rescale_params(search: Record, days_per_bar: float, day_weight: float) -> None:
    """Rescale parameters that were given for a day, as `Params.over` does."""
    day = search["per_day"]
    if not day[0] or (
        days_per_bar == search["days_per_bar"] and day_weight == search["day_weight"]
    ):
        return
    search["days_per_bar"], search["day_weight"] = days_per_bar, day_weight
    search["alpha"] = day[1] if days_per_bar == 1 else 1 - (1 - day[1]) ** days_per_bar
    search["k"] = day[2] * math.sqrt(days_per_bar)
    if not search["count"]:
        search["m"], search["drift"] = day[0] / math.sqrt(day_weight), day[3] * days_per_bar


@inner
def learn_tick(search: Record, move: float) -> float:
    """Learn the price step, and return it. It is 0 until the price has moved."""
    if move > 0:
        if search["moves"] % _TICK_MEMORY == 0:
            search["earlier_least_move"] = search["least_move"] or move
            search["least_move"] = move
        search["moves"] += 1
        search["least_move"] = min(search["least_move"], move)
    return float(search["fixed_tick"] or min(search["least_move"], search["earlier_least_move"]))


@inner
def is_coarse(search: Record, move: Record, deviation: float) -> bool:
    """Count a close as changed or not, and say whether the tick is large beside the moves."""
    search["zero_share"] += ((move["change"] == 0) - search["zero_share"]) / _ZEROS_MEMORY
    wide = move["tick"] > _COARSE_TICK * deviation * move["scale"]
    return bool(wide and search["zero_share"] > _COARSE_ZEROS)


@inner
def size_for_search(search: Record, move: Record, ordinary: bool) -> float:
    """Return |r - drift| for an ordinary bar, and learn m and the drift unless they were given.

    The size is kept away from zero, whose log would wreck the window.
    """
    change, floor = move["change"], move["tick"] / 4 / move["scale"]
    if change:
        size = max(abs(change - search["drift"] * move["bars"]) / move["scale"], floor, 1e-16)
    else:
        size = max(floor, search["m"] / 100)
    if search["learns"]:
        search["count"] += 1
        search["sum_log_sizes"] += math.log(size)
        search["m"] = math.exp(search["sum_log_sizes"] / search["count"] - _MEAN_LOG_ABS_NORMAL)
        if ordinary:
            search["bars"] += move["bars"]
            search["sum_returns"] += change
            search["drift"] = search["sum_returns"] / (search["bars"] + _DRIFT_PRIOR)
    return float(size)

"""The time-of-day pattern of volatility, learned as bars arrive.

A weight is a bar's variance over that of an ordinary bar. The day is cut into slots, and the bar
that follows a closure has a weight of its own for each kind of closure.
"""

import math

import numpy as np

from streamvol.model.jit import Record, inner

MAX_SLOTS = 288
BREAK, NIGHT, WEEKEND = range(3)

SEASON = np.dtype(
    [
        *((name, "<i8") for name in ("slots", "bars_per_slot")),
        # Each slot's mean size of return, where 1 is ordinary, and the bars behind that mean.
        *((name, "<f4", (MAX_SLOTS,)) for name in ("size", "count")),
        ("before", "<f4", (MAX_SLOTS + 1,)),  # The sum of the weights of earlier slots.
        *((name, "<f8", (3,)) for name in ("closure_size", "closure_count")),
        # Each slot's log volume over the series' own level, and the bars behind that.
        *((name, "<f4", (MAX_SLOTS,)) for name in ("volume", "volume_count")),
    ]
)

# Sources for all constants: docs/background/filter.md, "Constants".
MEAN_SIZE = 0.76  # Of a return over its forecast deviation; a normal's is 0.80.
_NOISE = 0.8  # The variance of one such size, over its mean squared.
_MAX_SIZE = 5.0
_MEMORY, _CLOSURE_MEMORY = 100, 30  # Days, and closures.
_FORGETTING = 0.5  # Early sizes were judged by a poor pattern, so each counts for less later.
_CLOSURE_PRIOR = (2.0, 2.0, 6.0)  # How many closures the first guess is worth.
_SHARE_OF_DAY = (0.02, 0.4, 0.4)  # That guess: the closure's variance over the open day's.
_LONE_WEEKEND_SHARE = 0.1  # The same for the weekend of a market that has no nights.
_WEEKEND_SIZE = 1.1  # Over a night's, at first.
_LEAST_CLOSURE_SIZE = 0.5
_VOLUME_MEMORY = 40  # Days.
_WEIGHT_RANGE = (0.02, 100.0)
_SPIKE, _SPIKE_DAYS = 12, 4  # A lone spike needs this many times the noise, over this many days.
_RADII = (24, 144)  # Neighbours are the slots within a day over each of these.


def start_season(season: Record, bars_per_day: int) -> None:
    season["bars_per_slot"] = (bars_per_day + MAX_SLOTS - 1) // MAX_SLOTS
    season["slots"] = (bars_per_day + season["bars_per_slot"] - 1) // season["bars_per_slot"]
    season["before"] = np.arange(MAX_SLOTS + 1)


@inner
def weight_before(season: Record, bar: int) -> float:
    """The sum of the weights of the day's bars before this one, counted from midnight."""
    slot = min(bar // season["bars_per_slot"], season["slots"] - 1)
    low, high = np.float64(season["before"][slot]), np.float64(season["before"][slot + 1])
    return float(
        low * season["bars_per_slot"] + (high - low) * (bar - slot * season["bars_per_slot"])
    )


@inner
def closure_weight(season: Record, kind: int, open_bars: float) -> float:
    """The weight of the bar after a closure, in a market that has `open_bars` in a day."""
    lone = kind == WEEKEND and not season["closure_count"][NIGHT]
    share = _LONE_WEEKEND_SHARE if lone else _SHARE_OF_DAY[kind]
    size = math.sqrt(1 + share * open_bars)
    if kind == WEEKEND and season["closure_count"][NIGHT]:
        size = _WEEKEND_SIZE * _closure_size(season, NIGHT, size)
    return _closure_size(season, kind, size) ** 2


@inner
def _closure_size(season: Record, kind: int, guess: float) -> float:
    count = season["closure_count"][kind]
    share = count / (count + _CLOSURE_PRIOR[kind])
    return float(max(guess + (season["closure_size"][kind] - guess) * share, _LEAST_CLOSURE_SIZE))


@inner
def learn_closure(season: Record, kind: int, deviations: float, weight: float) -> None:
    """Take a return in forecast deviations, and the weight that was in that forecast."""
    size = min(deviations / MEAN_SIZE, _MAX_SIZE) * math.sqrt(weight)
    count = season["closure_count"][kind] = min(season["closure_count"][kind] + 1, _CLOSURE_MEMORY)
    season["closure_size"][kind] += (size - season["closure_size"][kind]) / count


@inner
def learn_slot(season: Record, bar: int, deviations: float, weight: float) -> None:
    slot = bar // season["bars_per_slot"]
    size = min(deviations / MEAN_SIZE, _MAX_SIZE) * math.sqrt(weight)
    count = np.float64(season["count"][slot])
    count = min(count + (_FORGETTING if count else 1.0), _MEMORY * season["bars_per_slot"])
    mean = np.float64(season["size"][slot])
    season["size"][slot], season["count"][slot] = mean + (size - mean) / count, count


@inner
def usual_volume(season: Record, bar: int) -> float:
    return float(np.float64(season["volume"][bar // season["bars_per_slot"]]))


@inner
def learn_usual_volume(season: Record, bar: int, surprise: float) -> None:
    slot, memory = bar // season["bars_per_slot"], _VOLUME_MEMORY * season["bars_per_slot"]
    count = min(np.float64(season["volume_count"][slot]) + 1, memory)
    season["volume"][slot] = np.float64(season["volume"][slot]) + surprise / (count + 1)
    season["volume_count"][slot] = count


@inner
def smooth_season(season: Record) -> None:
    """Make the weights anew, from wide neighbourhoods down to single slots.

    Each step keeps only as much detail as stands out from the noise (empirical Bayes), so a
    series with no pattern is given none.
    """
    slots, sizes = season["slots"], season["before"]
    overall, total = _mean_near(season, 0, slots, slots)
    if not overall > 0:
        return
    for slot in range(slots):
        sizes[slot + 1] = overall
    last_radius = -1
    for radius in (slots // _RADII[0], slots // _RADII[1], 0):
        if radius != last_radius:
            _add_detail(season, radius)
        last_radius = radius

    mean_square = 0.0
    for slot in range(slots):
        mean_square += np.float64(sizes[slot + 1]) ** 2 * np.float64(season["count"][slot]) / total
    summed = 0.0
    for slot in range(slots):
        weight = np.float64(sizes[slot + 1]) ** 2 / mean_square
        summed += min(max(weight, _WEIGHT_RANGE[0]), _WEIGHT_RANGE[1])
        sizes[slot + 1] = summed


@inner
def _add_detail(season: Record, radius: int) -> None:
    slots, sizes = season["slots"], season["before"]
    details = noises = used = 0.0
    for second_pass in (False, True):
        # Noise alone can seem to be a signal this big, so that much is not believed.
        chance = math.sqrt(2 * (2 * radius + 1) / max(used, 1.0))
        signal = max(details - noises * (1 + chance), 0.0) / max(used, 1.0)
        for slot in range(slots):
            mean, count = _mean_near(season, slot - radius, 2 * radius + 1, slots)
            if not count:
                continue
            size = np.float64(sizes[slot + 1])
            detail, noise = mean / size - 1, _NOISE / (count * (2 - _FORGETTING))
            if second_pass:
                # A lone spike, such as the hour of a daily news release, speaks for itself.
                proven = season["count"][slot] > _SPIKE_DAYS * _FORGETTING * season["bars_per_slot"]
                own = max(signal, detail * detail - _SPIKE * noise if proven else 0.0)
                sizes[slot + 1] = size * (1 + detail * own / (own + noise))
            elif season["count"][slot]:
                details, noises, used = details + detail * detail, noises + noise, used + 1


@inner
def _mean_near(season: Record, first: int, many: int, slots: int) -> tuple[float, float]:
    """The mean size over some slots in a row, round midnight if need be, and its count."""
    summed = count = 0.0
    for place in range(first, first + many):
        slot = place + slots if place < 0 else place - slots if place >= slots else place
        summed += np.float64(season["size"][slot]) * np.float64(season["count"][slot])
        count += np.float64(season["count"][slot])
    return (summed / count if count else 0.0), count

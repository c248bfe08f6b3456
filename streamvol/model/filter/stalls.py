"""Telling a close that was carried forward, which says nothing, from a price that stood still."""

import math

import numpy as np

from streamvol.model.jit import Record, inner

STALL = np.dtype(
    [
        *((name, "<f8") for name in ("zeros", "skipped")),  # A run of equal closes; its weight.
        *((name, "<f8") for name in ("moves", "size")),  # How many moves, and their mean size.
        ("evidence", "<f8"),  # That closes are being carried forward, as a log likelihood ratio.
    ]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_RUN_CHANCE = 1e-3  # A run of equal closes less likely than this is a halt.
_MAX_ZERO_CHANCE = 0.7
_MOVES_MEMORY = 30
_MAX_TICKS = 100.0
_COARSE_CHANCE = 0.5  # Where rounding gives this many equal closes, no more can be told from them.
_STALE_SHARE = 0.25  # The alternative in Page's test: this share of the closes is carried.
_STALE_EVIDENCE = math.log(1e6)
_MOVE_EVIDENCE = math.log(1 - _STALE_SHARE)


@inner
def may_be_stale(stall: Record, move: Record) -> bool:
    """Say whether a close is unchanged, and too few moves have been seen to say why."""
    return bool(move["carried"] and stall["moves"] < _MOVES_MEMORY)


@inner
def is_stalled(stall: Record, move: Record, deviation: float, tick_stays: float) -> bool:
    """Learn from a bar, and say whether it is a stall: a stale close or a halt, or too early.

    `deviation` is an ordinary bar's, or 0 until the price has moved. `tick_stays` is the chance
    that a coarse tick prolongs a run of equal closes. After a stall, `move` is widened to span it.
    """
    if not (deviation or move["change"]):  # With no tick yet, no size can be given to the bar.
        if not move["carried"]:
            stall["skipped"] += move["scale"] ** 2
        return True
    if not move["carried"]:
        stall["zeros"] = 0.0
        stall["evidence"] = max(stall["evidence"] + _MOVE_EVIDENCE, 0.0)
        if move["change"]:
            stall["moves"] = min(stall["moves"] + 1, _MOVES_MEMORY)
            size = min(abs(move["change"]), _MAX_TICKS * move["tick"])
            stall["size"] += (size - stall["size"]) / stall["moves"]
        if stall["skipped"]:
            move["scale"] = math.sqrt(move["scale"] ** 2 + stall["skipped"])
            move["bars"] += stall["skipped"]
            move["range"] = move["night"] = stall["skipped"] = 0.0
            move["weekday"], move["checked"] = 1.0, False
        return False

    stall["zeros"] += 1
    stale = move["empty"] != 0
    # Rounding alone makes many zeros only where most moves are of one tick.
    rounding = move["tick"] / max(2 * stall["size"] - move["tick"], move["tick"])
    if rounding < _COARSE_CHANCE:
        odds = 1 + _STALE_SHARE * (1 / rounding - 1)
        stall["evidence"] = min(stall["evidence"] + math.log(odds), 2 * _STALE_EVIDENCE)
        stale = stale or stall["evidence"] > _STALE_EVIDENCE
    chance = min(move["tick"] / (2 * deviation * move["scale"]), _MAX_ZERO_CHANCE)
    halted = stall["zeros"] > 1 and max(chance, tick_stays) ** stall["zeros"] < _RUN_CHANCE
    if stale or halted or stall["skipped"]:
        stall["skipped"] += move["scale"] ** 2
        return True
    return False

"""The dashboard's table, kept in arrays so that it costs little whether or not anyone looks."""

import secrets
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records, SeriesKey
from streamvol.data.results import FLAG_BITS, FLAGS, Results
from streamvol.service.committed import Committed

CHANGE_BARS = 20

_TRAIL = CHANGE_BARS + 1
_SIGMA = "filter_sigma_annual"

_LATEST = np.dtype(
    [
        *((name, "<i8") for name in ("time", "seq", "revision", "flags", "version")),
        *((name, "<f8") for name in ("close", "value_at_risk", "received")),
    ]
)


class Overview:
    """Each series' latest result, and a trail of its volatility. Any thread may call it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run = secrets.token_hex(4)
        self.recalled = False  # Whether the trails have been filled from before this run.
        self._version = 0
        self._keys: Sequence[SeriesKey] = ()
        self._horizon = 1
        self._latest: Records = np.zeros(0, _LATEST)
        # A bar's place in its series' trail is its seq modulo the trail's length.
        self._seqs: NDArray[Any] = np.zeros((0, _TRAIL), np.int64)
        self._sigmas: NDArray[Any] = np.zeros((0, _TRAIL), np.float64)

    def on_commit(self, event: Committed) -> None:
        for results in event.stored.results:
            self.note(results, event.live is not None)
        if event.stored.removed:
            self._drop(event.stored.removed.values())

    def note(self, results: Results, live: bool) -> None:
        """Take results under the engine's keys, in order. Of one series, the last is kept."""
        rows, horizon = results.rows, min(results.layout.horizons)
        slots, seqs = rows["series"], rows["seq"]
        with self._lock:
            self._keys, self._horizon = results.keys, horizon
            self._version += 1
            self._make_room(len(results.keys))
            latest, places = self._latest, (slots, seqs % _TRAIL)
            self._seqs[places], self._sigmas[places] = seqs, results.column(_SIGMA)
            for name in ("time", "seq", "revision", "flags", "close"):
                latest[name][slots] = rows[name]
            latest["value_at_risk"][slots] = results.column(f"filter_value_at_risk_h{horizon}")
            latest["received"][slots] = time.time() if live else np.nan
            latest["version"][slots] = self._version

    def recall(self, results: Results, slot_of_key: NDArray[np.int64]) -> None:
        """Fill holes in the trails from older results. A key with the slot -1 is passed over."""
        slots, seqs = slot_of_key[results.rows["series"]], results.rows["seq"]
        with self._lock:
            known = np.flatnonzero((slots >= 0) & (slots < len(self._latest)))
            slots, seqs, sigmas = slots[known], seqs[known], results.column(_SIGMA)[known]
            back = self._latest["seq"][slots] - seqs
            wanted = (back >= 0) & (back < _TRAIL) & (self._seqs[slots, seqs % _TRAIL] != seqs)
            places = slots[wanted], seqs[wanted] % _TRAIL
            self._seqs[places], self._sigmas[places] = seqs[wanted], sigmas[wanted]
            self._version += 1
            self._latest["version"][slots[wanted]] = self._version

    def _drop(self, slots: Iterable[int]) -> None:
        """Clear these series. Cursors lapse, so that an open page is sent the whole table again."""
        with self._lock:
            known = [slot for slot in slots if 0 <= slot < len(self._latest)]
            self._latest[known], self._seqs[known] = 0, 0
            self._run = secrets.token_hex(4)

    def has_holes(self) -> bool:
        with self._lock:
            seqs = self._latest["seq"]
            oldest = np.maximum(seqs - CHANGE_BARS, np.minimum(seqs, 1))
            return bool((self._seqs[np.arange(len(seqs)), oldest % _TRAIL] != oldest).any())

    def since(self, cursor: str | None) -> dict[str, Any]:
        """The rows that changed since the reply that gave the cursor, or else all, in columns."""
        run, _, version = (cursor or "").partition("-")
        with self._lock:
            whole = not (run == self._run and version.isdecimal() and len(version) < 19)
            slots = np.flatnonzero(self._latest["version"] > (0 if whole else int(version)))
            rows, cursor = self._latest[slots], f"{self._run}-{self._version}"
            sigmas, earlier = (self._sigma_at(slots, rows["seq"] - n) for n in (0, CHANGE_BARS))
        keys = [self._keys[slot] for slot in slots.tolist()]
        if not all(in_use := [bool(key.symbol) for key in keys]):  # One is just being removed.
            keys = [key for key in keys if key.symbol]
            rows, sigmas, earlier = rows[in_use], sigmas[in_use], earlier[in_use]
        return {
            "cursor": cursor,
            "whole": whole,
            "horizon": self._horizon,
            "change_bars": CHANGE_BARS,
            "flag_names": FLAGS,
            "columns": {
                "symbol": [key.symbol for key in keys],
                "interval": [key.interval for key in keys],
                **_numbers(rows, sigmas, earlier),
            },
        }

    def _sigma_at(self, slots: NDArray[np.int64], seqs: NDArray[np.int64]) -> NDArray[np.float64]:
        places = slots, seqs % _TRAIL
        return np.where((self._seqs[places] == seqs) & (seqs > 0), self._sigmas[places], np.nan)

    def _make_room(self, series: int) -> None:
        if series > len(self._latest):
            more = max(series - len(self._latest), len(self._latest) // 2)
            self._latest, self._seqs, self._sigmas = (
                np.concatenate([old, np.zeros((more, *old.shape[1:]), old.dtype)])
                for old in (self._latest, self._seqs, self._sigmas)
            )


def _numbers(
    rows: Records, sigmas: NDArray[np.float64], earlier: NDArray[np.float64]
) -> dict[str, list[float]]:
    """What is not known is NaN, which JSON writes as null."""
    columns = {
        "time": rows["time"] // 1000,
        "seq": rows["seq"],
        "revision": rows["revision"],
        "close": rows["close"],
        "sigma_annual": sigmas.round(7),
        "change": (sigmas / earlier - 1).round(4),
        "value_at_risk": rows["value_at_risk"].round(10),
        "flags": rows["flags"] & FLAG_BITS,
        "age": (time.time() - rows["received"]).round(1),
    }
    return {name: column.tolist() for name, column in columns.items()}

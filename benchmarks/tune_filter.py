"""Improve the filter's tuned constants, and check them on series left out of the tuning.

    python -m benchmarks.tune_filter [FOLDER] [--kind KIND] [--write]

It starts from streamvol/model/filter/tuned.py, which `--write` replaces, and takes a few minutes
for each kind of bar.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import market
from benchmarks.market import LONG, Series, ahead
from streamvol.model.filter import tuned
from streamvol.model.filter.members import Member, Reading, member_table
from streamvol.model.filter.mixtures import KINDS, MIXTURES, READINGS, with_paper

Group = dict[str, Series]  # Each group counts the same, however many bars it has.

HELD_OUT_INDICES = ("bvsp", "hsi", "nasdaq", "rut", "tsx")

_DAILY = "large_stocks", "small_stocks", "funds", "currencies", "coins"
_HOURLY = "stocks_1h", "currencies_1h", "coins_1h"

# A zero stays zero. Some constants are tuned only on bars with ranges.
_BY_RATIO = ("half_life", "spread", "trend_half_life", "nu", "prior", "level_drift")
_BY_RATIO_WITH_RANGES = ("range_nu", "range_degrees", "night_cap", "volume_days", "jump_threshold")
_BY_STEP = ("leverage", "trend", "volume")
_BY_STEP_WITH_RANGES = ("jump", "return_share", "echo_gain")
_STEP = 0.3  # A change this big in one of those by step counts as a factor of e in the others.
_PULL = 0.002  # Toward the start: the loss of one such change.
_DIFFERENCE = 0.03  # Wide, since a bar that turns suspect makes a small step in the loss.
_ROUNDS, _STEPS = 2, 4  # Slopes are taken anew for each round.

_MOST_BARS = 36_000  # Of an hourly series, for speed.
_RUN_IN = 250  # Bars.
_MAX_RATIO = 100.0
_JUMP = 9.0  # A night's square, over the recent variance of a day.
_JUMP_WEIGHT = 1.5


class Constants(NamedTuple):
    members: tuple[Member, ...]
    reading: Reading


class Split(NamedTuple):
    tuning: list[Group]
    held_out: Group


class Terms(NamedTuple):
    """The loss is the weighted sum of QLIKE, came / forecast + ln forecast."""

    came: np.ndarray
    log_forecast: np.ndarray
    weight: np.ndarray

    @property
    def ratios(self) -> np.ndarray:
        return np.minimum(self.came * np.exp(-self.log_forecast), _MAX_RATIO)

    @property
    def loss(self) -> float:
        return float(self.weight @ (self.ratios + self.log_forecast))


def splits(folder: Path) -> dict[str, Split]:
    """Hold out every third symbol of each class of market."""
    indices, markets = market.load_indices(folder), market.load_markets(folder)
    classes = {name: market.load_class(folder, name) for name in market.CLASSES}
    for group in classes.values():
        group.update({name: s._replace(bars=s.bars[-_MOST_BARS:]) for name, s in group.items()})
    kept = {
        name: {symbol: group.pop(symbol) for symbol in list(group)[2::3]}
        for name, group in classes.items()
    }

    def split(names: tuple[str, ...], others: tuple[str, ...], *held_out: str) -> Split:
        unseen = {symbol: series for name in names for symbol, series in kept[name].items()}
        groups = [*(classes[name] for name in names), {name: markets[name] for name in others}]
        return Split(groups, unseen | {name: markets[name] for name in held_out})

    def closes(both: Split) -> Split:
        *tuning, held_out = (
            {name: series.closes_only("volume") for name, series in group.items()}
            for group in (*both.tuning, both.held_out)
        )
        return Split(tuning, held_out)

    plain = closes(
        split(("fund_closes", "coins", "small_stocks"), ("Oil", "Euro", "Nikkei"), "Apple", "Bumi")
    )
    plain.held_out.update({name: indices.pop(name) for name in HELD_OUT_INDICES})
    plain.tuning.extend([indices] * 3)
    plain.tuning.append({f"simulated {seed}": market.simulated(3000, seed) for seed in range(4)})
    daily = split(_DAILY, ("Nikkei", "S&P 500"), "Bumi", "Nasdaq", "Dow Jones 1985-2020")
    intraday = split(_HOURLY, ("SPY 5m", "Bitcoin 5m"), "SPY 1m", "Ether 5m", "Euro 1m")
    return dict(zip(KINDS, (plain, daily, closes(intraday), intraday), strict=True))


def moved(kind: str, start: Constants, steps: Iterator[float]) -> Constants:
    """Add a step to each tuned constant of the start."""
    ranges = kind.endswith("ranges")
    by_ratio = _BY_RATIO + _BY_RATIO_WITH_RANGES * ranges
    by_step = _BY_STEP + _BY_STEP_WITH_RANGES * ranges

    def shifted(name: str, value: object) -> object:
        if isinstance(value, tuple):
            return tuple(shifted(name, each) for each in value)
        if name in by_step:
            return value and value + _STEP * next(steps)
        floor = 2 if name.endswith("nu") else 0
        return floor + (value - floor) * np.exp(next(steps)) if name in by_ratio else value

    *members, reading = (
        type(part)(*map(shifted, part._fields, part, strict=False))
        for part in (*start.members, start.reading)
    )
    return Constants(tuple(members), reading)


def series_terms(series: Series, kind: str, constants: Constants) -> Iterator[Terms]:
    mixtures, readings, row = MIXTURES.copy(), READINGS.copy(), KINDS.index(kind)
    mixtures[row] = member_table(*with_paper(kind, constants.members))
    readings[row] = tuple(constants.reading)
    horizons = sorted({1, series.day, LONG * series.day})
    results = market.filtered(series, (mixtures, readings), horizons)
    # An odd stride goes round the hours of the day.
    at = np.arange(_RUN_IN, len(results) - horizons[-1], 1 if series.day == 1 else 5)
    if series.log_sigma is not None:
        sigma = results.column("filter_sigma")[at]
        yield Terms(np.exp(2 * series.log_sigma[at]), 2 * np.log(sigma), np.ones(len(at)))
        return

    squares = series.returns**2 if series.realized is None else series.realized
    for h in horizons:
        every = np.arange(_RUN_IN, len(results) - h) if h == 1 else at
        came, forecast = ahead(squares, h)[every], results.column(f"filter_variance_h{h}")[every]
        weight = np.isfinite(came) * len(at) / len(every)
        if series.realized is not None and not series.has_night:
            # The night's share has changed over the years, so each half has its own level.
            for half in np.array_split(np.arange(len(came)), 2):
                forecast[half] *= np.nanmean(came[half] / forecast[half])
        yield Terms(np.nan_to_num(came), np.log(forecast), weight)
    if series.is_company and (jumps := series.night_jumps(_JUMP)[at] & (came > 0)).any():
        # The month after a jump should be forecast neither higher nor lower than other months.
        misses = np.log(forecast / np.where(came > 0, came, np.nan))
        bias = misses[jumps].mean() - np.nanmean(misses)
        yield Terms(np.ones(1), np.array([bias]), np.array([_JUMP_WEIGHT * len(at)]))


def terms_of(groups: list[Group], kind: str, constants: Constants) -> Terms:
    parts, done = [], {}
    for group in groups:
        bars = sum(len(each.bars) / (1 if each.day == 1 else 5) for each in group.values())
        for name, series in group.items():
            if name not in done:
                done[name] = list(series_terms(series, kind, constants))
            parts += [t._replace(weight=t.weight / bars / len(groups)) for t in done[name]]
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def tune(kind: str, start: Constants, groups: list[Group]) -> Constants:
    """Improve the constants by Fisher scoring, cutting each step until it helps."""
    counter = iter(range(1000))
    moved(kind, start, (0.0 for _ in counter))
    steps = np.zeros(next(counter))

    def terms_at(steps: np.ndarray) -> Terms:
        return terms_of(groups, kind, moved(kind, start, iter(steps)))

    now = terms_at(steps)
    for _ in range(_ROUNDS):
        slopes = np.empty((len(steps), len(now.came)), np.float32)
        for slope, nudge in zip(slopes, _DIFFERENCE * np.eye(len(steps)), strict=True):
            slope[:] = (terms_at(steps + nudge).log_forecast - now.log_forecast) / _DIFFERENCE
        information = slopes * now.weight.astype(np.float32) @ slopes.T + _PULL * np.eye(len(steps))
        for _ in range(_STEPS):
            gradient = slopes @ (now.weight * (1 - now.ratios)).astype(np.float32) + _PULL * steps
            for share in (1.0, 0.4):
                tried = steps - share * np.linalg.solve(information, gradient)
                then = terms_at(tried)
                if then.loss + _PULL / 2 * tried @ tried < now.loss + _PULL / 2 * steps @ steps:
                    steps, now = tried, then
                    break
    members, reading = moved(kind, start, iter(steps))
    return Constants(tuple(Member(*_rounded(m)) for m in members), Reading(*_rounded(reading)))


def _rounded(value: object) -> object:
    return tuple(map(_rounded, value)) if isinstance(value, tuple) else float(f"{value:.3g}")


def write(constants: dict[str, Constants]) -> None:
    def source(part: Member | Reading) -> str:
        given = (f"{k}={v}" for k, v in part._asdict().items() if v != part._field_defaults.get(k))
        return f"{type(part).__name__}({', '.join(given)}),"

    members = "".join(f'"{k}": ({"".join(map(source, c.members))}),' for k, c in constants.items())
    readings = "".join(f'"{k}": {source(c.reading)}' for k, c in constants.items())
    Path(tuned.__file__).write_text(
        '"""Written by `python -m benchmarks.tune_filter --write`."""\n\n'
        "from streamvol.model.filter.members import Member, Reading\n\n"
        f"TUNED = {{{members}}}\n\nTUNED_READINGS = {{{readings}}}\n"
    )
    subprocess.run([sys.executable, "-m", "ruff", "format", "-q", tuned.__file__], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="default: STREAMVOL_MARKET_DATA")
    parser.add_argument("--kind", choices=KINDS, action="append", help="default: all")
    parser.add_argument("--write", action="store_true", help="keep the constants")
    args = parser.parse_args()

    constants = {kind: Constants(tuned.TUNED[kind], tuned.TUNED_READINGS[kind]) for kind in KINDS}
    by_kind = splits(market.data_folder(args.folder))
    print("| Mixture | Series | Used to | Change in loss, times 100 |\n|---|---|---|---|")
    for kind in args.kind or KINDS:
        start, (tuning, held_out) = constants[kind], by_kind[kind]
        constants[kind] = tune(kind, start, tuning)
        for use, group in (*(("tune", group) for group in tuning), ("check", held_out)):
            for name, series in group.items():
                after, before = (
                    terms_of([{name: series}], kind, each).loss for each in (constants[kind], start)
                )
                print(f"| {kind} | {name} | {use} | {100 * (after - before):+.2f} |", flush=True)
        if args.write:
            write(constants)


if __name__ == "__main__":
    main()

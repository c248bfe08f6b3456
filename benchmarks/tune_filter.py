"""Make the constants of the filter's members, and check them on series left out of the tuning.

    python -m benchmarks.tune_filter [FOLDER] [--write]

It takes a few minutes on one core. `--write` replaces streamvol/model/filter/tuned.py.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks import market
from benchmarks.market import LONG, Series, ahead, qlike, realized_ratios
from streamvol.model.filter import tuned
from streamvol.model.filter.members import Member, member_table
from streamvol.model.filter.mixtures import KINDS, MIXTURES, with_paper

Mixture = tuple[Member, ...]

HELD_OUT_INDICES = ("bvsp", "hsi", "nasdaq", "rut", "tsx")

# Where the search starts, and what it is pulled back toward. A zero stays zero.
_DAILY_START = (
    # Stock indices: falls and trends raise volatility, and returns are close to normal.
    Member(
        (65, 9, 1),
        (0.3, 0.18, 0.06),
        (-0.04, -0.12, -0.01),
        (0.2, -0.02, 0),
        nu=25,
        heavy_losses=0.3,
        prior=2,
    ),
    # Most other markets: slower, with less leverage and fatter tails.
    Member(
        (200, 8, 1), (0.2, 0.2, 0.1), (-0.02, -0.04, 0), (0.1, 0.02, 0), nu=6, heavy_losses=0.15
    ),
    # Markets that jump.
    Member((30, 5, 1), (0.3, 0.3, 0.15), nu=4, heavy_losses=0.15),
)
_INTRADAY_START = (
    Member(
        (8, 1, 1),
        (0.35, 0.25, 0.15),
        (-0.1, -0.1, -0.01),
        (0.1, 0.03, 0),
        (1, 0.7, 0.3),
        5,
        nu=10,
        heavy_losses=0.1,
    ),
    Member(
        (8, 1, 1),
        (0.4, 0.3, 0.25),
        (0, 0, 0),
        (0.1, 0.03, 0),
        (1, 0.7, 0.3),
        5,
        nu=6,
        heavy_losses=0.1,
    ),
)

_BY_RATIO = ("half_life", "spread", "trend_half_life", "nu", "prior")
_BY_STEP = ("leverage", "trend")
_STEP = 0.3  # A change this big in one of _BY_STEP counts as a factor of e in one of _BY_RATIO.
_PULL = 0.08  # Toward the start, for each series.
_RUN_IN = 250


class Split(NamedTuple):
    tuning: dict[str, Series]
    held_out: dict[str, Series]


def splits(folder: Path) -> dict[str, Split]:
    indices, markets = market.load_indices(folder), market.load_markets(folder)
    held_out = {name: indices.pop(name) for name in HELD_OUT_INDICES}

    def closes(*names: str) -> dict[str, Series]:
        return {name: markets[name].closes_only() for name in names}

    def ranges(*names: str) -> dict[str, Series]:
        return {name: markets[name] for name in names}

    paths = {f"simulated {seed}": market.simulated(3000, seed) for seed in range(4)}
    daily = (
        ("Euro", "Bitcoin", "Nikkei", "S&P 500"),
        ("Apple", "Bumi", "Nasdaq", "Dow Jones 1985-2020"),
    )
    intraday = ("SPY 5m", "Bitcoin 5m", "Euro 1m"), ("SPY 1m", "Ether 5m")
    return {
        "daily closes": Split(
            indices | closes("Oil", "Euro", "Bitcoin", "Nikkei") | paths,
            held_out | closes("Dow Jones 1900-2006", "Apple", "Bumi", "Euro at noon"),
        ),
        "daily ranges": Split(ranges(*daily[0]), ranges(*daily[1])),
        "intraday closes": Split(closes(*intraday[0]), closes(*intraday[1])),
        "intraday ranges": Split(ranges(*intraday[0]), ranges(*intraday[1])),
    }


def moved(start: Mixture, steps: np.ndarray) -> Mixture:
    """The start with a step added to each constant that is tuned."""
    step = iter(steps)

    def shifted(name: str, value: float) -> float:
        if name in _BY_STEP:
            return value and value + _STEP * next(step)
        floor = 2 if name == "nu" else 0
        return floor + (value - floor) * np.exp(next(step))

    def fields(member: Member) -> Iterator[tuple[str, object]]:
        for name in _BY_RATIO + _BY_STEP:
            value = getattr(member, name)
            many = isinstance(value, tuple)
            yield name, tuple(shifted(name, v) for v in value) if many else shifted(name, value)

    return tuple(member._replace(**dict(fields(member))) for member in start)


def errors(series: Series, kind: str, mixture: Mixture) -> np.ndarray:
    """Terms whose squares sum to the series' loss, so that Gauss-Newton steps apply."""
    mixtures = MIXTURES.copy()
    mixtures[KINDS.index(kind)] = member_table(*with_paper(kind, mixture))
    results = market.filtered(series, mixtures)
    if series.log_sigma is not None:
        missed = (np.log(results.column("filter_sigma")) - series.log_sigma)[LONG:]
        return 2.5 * missed / np.sqrt(len(missed))

    short, long = (results.column(f"filter_variance_h{h}") for h in (1, LONG))
    squares, scored = series.returns**2, np.arange(_RUN_IN, len(short) - LONG)
    # The small constants keep an unchanged price from costing without limit.
    terms = [(0.5, (np.minimum(ahead(squares, 1) / short, 100)[scored] + 0.1) / 1.1)]
    if series.realized is None:
        terms.append((0.8, (ahead(squares, LONG) / long)[scored] + 0.01))
    else:
        # The night's share of variance has changed over the years, so each half has its own level.
        # The later half is more like the markets to come.
        for weight, half in zip((0.5, 1.1), np.array_split(scored, 2), strict=True):
            terms.append((weight, realized_ratios(ahead(series.realized, 1)[half], short[half])))
            terms.append((weight, realized_ratios(ahead(series.realized, LONG)[half], long[half])))
    return np.concatenate(
        [w * np.sign(r - 1) * np.sqrt(2 * np.abs(qlike(r)) / len(r)) for w, r in terms]
    )


def tune(kind: str, start: Mixture, tuning: dict[str, Series]) -> Mixture:
    table = member_table(*start)
    count = sum(np.count_nonzero(table[name]) for name in _BY_RATIO + _BY_STEP)

    def all_errors(steps: np.ndarray) -> np.ndarray:
        each = [errors(series, kind, moved(start, steps)) for series in tuning.values()]
        return np.concatenate([*each, _PULL * np.sqrt(len(tuning)) * steps])

    def slopes(steps: np.ndarray) -> np.ndarray:
        # Wide differences, since a bar that turns suspect makes a small step in the loss.
        base = all_errors(steps)
        return np.stack([(all_errors(steps + 0.02 * e) - base) / 0.02 for e in np.eye(count)], 1)

    fit = least_squares(all_errors, np.zeros(count), slopes, ftol=1e-3, max_nfev=6)
    return tuple(Member(*map(_rounded, member)) for member in moved(start, fit.x))


def _rounded(value: object) -> object:
    return tuple(map(_rounded, value)) if isinstance(value, tuple) else float(f"{value:.3g}")


def write(mixtures: dict[str, Mixture]) -> None:
    def source(member: Member) -> str:
        given = (
            f"{k}={v}" for k, v in member._asdict().items() if v != Member._field_defaults.get(k)
        )
        return f"Member({', '.join(given)}),"

    rows = "".join(
        f'"{kind}": ({"".join(map(source, mixture))}),' for kind, mixture in mixtures.items()
    )
    Path(tuned.__file__).write_text(
        '"""Written by `python -m benchmarks.tune_filter --write`."""\n\n'
        f"from streamvol.model.filter.members import Member\n\nTUNED = {{{rows}}}\n"
    )
    subprocess.run([sys.executable, "-m", "ruff", "format", "-q", tuned.__file__], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="default: STREAMVOL_MARKET_DATA")
    parser.add_argument("--write", action="store_true", help="keep the constants")
    args = parser.parse_args()

    mixtures = {}
    print("| Mixture | Series | Used to | Loss over the start's |\n|---|---|---|---|")
    for kind, split in splits(market.data_folder(args.folder)).items():
        start = _INTRADAY_START if kind.startswith("intraday") else _DAILY_START
        mixtures[kind] = tune(kind, start, split.tuning)
        for use, group in (("tune", split.tuning), ("check", split.held_out)):
            for name, series in group.items():
                after, before = (
                    np.sum(errors(series, kind, b) ** 2) for b in (mixtures[kind], start)
                )
                print(f"| {kind} | {name} | {use} | {after / before:.3f} |", flush=True)
    if args.write:
        write(mixtures)


if __name__ == "__main__":
    main()

"""A backtest worked out slowly from a DataFrame of results, with the textbook likelihoods."""

import numpy as np
import pandas as pd
from scipy import special, stats


def backtest_of(results, levels=()):
    limits = {(level, side) for level in levels for side in ("long", "short")} | {(0.99, "long")}
    return pd.DataFrame(
        {"symbol": symbol, "interval": interval, "level": level, "side": side}
        | _scored(own, level, side)
        for (symbol, interval), own in results.groupby(["symbol", "interval"])
        for level, side in sorted(limits)
    )


def assert_same(found, wanted):
    pd.testing.assert_frame_equal(found, wanted, check_dtype=False, rtol=1e-6, atol=1e-12)


def _scored(own, level, side):
    is_usual = (level, side) == (0.99, "long")
    ending = "h1" if is_usual else f"h1_{side}_{100 * level:g}".replace(".", "_")
    risk = own[f"filter_value_at_risk_{ending}"].shift()
    shortfall = own[f"filter_expected_shortfall_{ending}"].shift()
    loss = np.log(own.close).diff() * (-1 if side == "long" else 1)
    breach = (loss > risk)[own.breach.notna() & risk.notna()]
    breached, tail = breach.index[breach], 1 - level

    tests, breaches = len(breach), breach.sum()
    claimed = stats.bernoulli.logpmf(breach.astype(int), tail).sum()
    before, after = breach.to_numpy()[:-1], breach.to_numpy()[1:]
    markov = _best_likelihood(after[before]) + _best_likelihood(after[~before])
    recent = breach.tail(250)
    chance = stats.binom.cdf(recent.sum(), len(recent), tail) if recent.any() else 0
    return {
        "tests": tests,
        "breaches": breaches,
        "rate": breaches / tests,
        "kupiec_p": stats.chi2.sf(2 * (_best_likelihood(breach) - claimed), 1),
        "christoffersen_p": stats.chi2.sf(2 * (markov - _best_likelihood(after)), 1),
        "zone": "red" if chance >= 0.9999 else "yellow" if chance >= 0.95 else "green",
        "shortfall_ratio": loss[breached].mean() / shortfall[breached].mean(),
    }


def _best_likelihood(outcomes):
    ones, zeros = outcomes.sum(), (~outcomes).sum()
    rate = ones / max(len(outcomes), 1)
    return special.xlogy(ones, rate) + special.xlogy(zeros, 1 - rate)

"""One row of a book, slowly and from public columns alone, by docs/background/book-method.md."""

import math

import numpy as np
import pandas as pd


def book_row(results, positions, time, h, trades):
    """`results` has the level 0.99. `trades(symbol, day)` says whether a member is due then."""
    members = {
        symbol: results[(results.symbol == symbol) & (results.time <= time)].set_index("time")
        for symbol in positions
    }
    last = {symbol: table.iloc[-1] for symbol, table in members.items()}
    days = (time + pd.Timedelta(days=n) for n in range(1, 2 * h + 7))
    coming = [day for day in days if any(trades(symbol, day) for symbol in positions)][:h]
    knots = sorted(int(c.split("_h")[1]) for c in results if c.startswith("filter_variance_h"))

    own, alone = {}, {}
    for symbol, w in positions.items():
        known = [0, *(last[symbol][f"filter_variance_h{k}"] for k in knots)]
        variance = np.interp(sum(trades(symbol, day) for day in coming), [0, *knots], known)
        if variance > 0:
            own[symbol] = abs(w) * math.sqrt(variance)
            part = math.sqrt(variance / last[symbol][f"filter_variance_h{h}"])
            alone[symbol] = [
                w * (1 - math.exp(-part * last[symbol][f"filter_{name}_h{h}_long_99"]))
                if w > 0
                else -w * (math.exp(part * last[symbol][f"filter_{name}_h{h}_short_99"]) - 1)
                for name in ("value_at_risk", "expected_shortfall")
            ]
    gross = sum(own.values())

    rows = sorted({t for table in members.values() for t in table.index})[-250:]
    seen = {
        symbol: pd.DataFrame(
            {"r": table.close.pct_change(), "sigma": table.filter_variance_h1.shift() ** 0.5}
        )
        .dropna()
        .to_dict("index")
        for symbol, table in members.items()
    }
    y = pd.DataFrame(0.0, range(len(rows)), list(own))
    for s, row in enumerate(rows):
        here = {i: seen[i][row] for i in own if row in seen[i]}
        if here:
            u = sum(abs(positions[i]) * bar["sigma"] for i, bar in here.items())
            g = sum(abs(positions[i]) * bar["r"] ** 2 / bar["sigma"] for i, bar in here.items()) / u
            c = sum(own[i] for i in here) / gross
            for i, bar in here.items():
                y.loc[s, i] = positions[i] * bar["r"] * c**3 / (u * max(1, math.sqrt(g) / 3))

    summed = y.rolling(min(h, 3)).sum().dropna()
    k, x = (len(rows) - 1 - summed.index.to_numpy() + 20.0) ** -1.5, summed.sum(axis=1)
    d = {i: math.sqrt((k * summed[i] ** 2).sum()) for i in own}
    q = (k * x**2).sum()
    ratio = math.sqrt(q) / sum(d.values())
    shares = {
        i: (k * summed[i] * x).sum() / q + own[i] / gross - d[i] / sum(d.values()) for i in own
    }
    risk, shortfall = np.sum(list(alone.values()), axis=0)
    return {
        f"variance_h{h}": (ratio * gross) ** 2,
        f"value_at_risk_h{h}": ratio * risk,
        f"expected_shortfall_h{h}": ratio * shortfall,
        f"undiversified_value_at_risk_h{h}": risk,
        **{f"share_h{h}_{symbol}": shares.get(symbol, 0.0) for symbol in positions},
    }

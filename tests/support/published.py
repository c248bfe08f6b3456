"""Collecting published results, and comparing them with a backfill's rows."""

import json

from tests.support.series import identity
from tests.support.waiting import PATIENCE, wait_until


def from_stream(connection, count):
    results = []
    while len(results) < count:
        results += json.loads(connection.recv(PATIENCE))
    return results


def from_broker(client, count):
    """The first `count` distinct results. Repeats are allowed, and must be identical."""
    distinct, seen = {}, 0

    def enough():
        nonlocal seen
        for message in client.messages[seen:]:
            result = json.loads(message.payload)
            assert distinct.setdefault(identity(result), result) == result
            seen += 1
        return len(distinct) >= count

    wait_until(enough, f"{count} results")
    return list(distinct.values())


def flat(result):
    """A published result, in the backfill's columns."""
    row = {name: value for name, value in result.items() if name not in ("schema", "revision")}
    row["flags"] = ",".join(row["flags"])
    row |= {f"backtest_{name}": value for name, value in row.pop("backtest").items()}
    estimate = dict(row.pop("filter"))
    for prefix, forecasts in (("", row.pop("forecasts")), ("filter_", estimate.pop("forecasts"))):
        for forecast in forecasts:
            fields = dict(forecast)
            h, risks = fields.pop("h"), fields.pop("risk", [])
            row |= {f"{prefix}{name}_h{h}": value for name, value in fields.items()}
            for risk in risks:
                ending = f"h{h}_{risk['side']}_{100 * risk['level']:g}".replace(".", "_")
                row |= {f"filter_{n}_{ending}": risk[n] for n in list(risk)[2:]}
    return row | {f"filter_{name}": value for name, value in estimate.items()}


def rows_of(table):
    """A backfill's rows, with times as they are published."""
    return [
        row | {name: f"{row[name]:%Y-%m-%dT%H:%M:%SZ}" for name in ("time", "end")}
        for row in table.to_pylist()
    ]

"""Results made up for subscribers, and a server that sends whatever a test gives it."""

import asyncio
import json
import logging
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import msgspec
from websockets.asyncio.server import serve

from streamvol.data.book_message import BookResult
from streamvol.data.message import Result
from tests.support.waiting import PATIENCE

_QUIET = logging.Logger("stream", logging.CRITICAL + 1)


def made_up(seq=1, symbol="A", sigma=0.01, **changes):
    """A result in its JSON form."""
    time = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=seq)
    risk = {"h": 1, "variance": sigma**2, "value_at_risk": 2.5 * sigma}
    return {
        "schema": 1,
        "symbol": symbol,
        "interval": "1d",
        "time": f"{time:%Y-%m-%dT%H:%M:%SZ}",
        "seq": seq,
        "revision": 0,
        "close": 101.25,
        "status": "ok",
        "flags": [],
        "m": 0.01,
        "y_hat": 0.1,
        "sigma_hat": 0.011,
        "y_smooth": 0.0,
        "forecasts": [{"h": 1, "sigma": 0.01, "abs_return": 0.007}],
        "filter": {
            "sigma": sigma,
            "sigma_lo": sigma / 2,
            "sigma_hi": sigma * 2,
            "sigma_annual": 16 * sigma,
            "forecasts": [
                risk | {"expected_shortfall": 3 * sigma, "volatility_annual": 16 * sigma}
            ],
            "sigma_annual_adjusted": 16 * sigma,
        },
        "end": f"{time + timedelta(days=1):%Y-%m-%dT%H:%M:%SZ}",
        "change": 0.005,
        "surprise": 0.5,
        "breach": False,
        "backtest": {"tests": 250, "breaches": 2, "zone": "green"},
        "changes": "log",
        **changes,
    }


def typed(*arguments, **changes):
    return msgspec.convert(made_up(*arguments, **changes), Result)


def made_up_book(day=1, book="main", risk=38_120.55, **changes):
    """A book's result in its JSON form. Day 0 is before any bar."""
    time = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=day)
    forecast = {
        "h": 1,
        "variance": (risk / 2.5) ** 2,
        "value_at_risk": risk,
        "expected_shortfall": 1.25 * risk,
        "undiversified_value_at_risk": 2 * risk,
        "risk": [],
    }
    return {
        "schema": 1,
        "book": book,
        "interval": "1d",
        "time": f"{time:%Y-%m-%dT%H:%M:%SZ}" if day else None,
        "end": f"{time + timedelta(days=1):%Y-%m-%dT%H:%M:%SZ}" if day else None,
        "revision": 0,
        "status": "ok",
        "flags": [],
        "missing": [],
        "gross": 2_200_000.0,
        "net": -200_000.0,
        "pnl": -1234.5,
        "breach": False,
        "backtest": {"tests": 250, "breaches": 2, "zone": "green"},
        "limit": 40_000.0,
        "forecasts": [forecast],
        "positions": [
            {"symbol": "INDEX", "exposure": -1_200_000.0, "share": -0.25},
            {"symbol": "ACME", "exposure": 1_000_000.0, "share": 1.25},
        ],
        **changes,
    }


def typed_book(*arguments, **changes):
    return msgspec.convert(made_up_book(*arguments, **changes), BookResult)


async def take(subscription, count):
    async with asyncio.timeout(PATIENCE):
        return [await anext(subscription) for _ in range(count)]


@asynccontextmanager
async def stream_server(*frames, **options):
    """Sends each client the frames, as JSON unless they are text. Gives `url` and `clients`."""
    clients = []

    async def attend(client):
        clients.append(client)
        for frame in frames:
            await client.send(frame if isinstance(frame, str) else json.dumps(frame))
        await client.wait_closed()

    options |= {"logger": _QUIET, "close_timeout": 0.1, "ping_interval": None}
    async with serve(attend, "127.0.0.1", 0, **options) as server:
        scheme = "https" if "ssl" in options else "http"
        port = server.sockets[0].getsockname()[1]
        yield SimpleNamespace(url=f"{scheme}://127.0.0.1:{port}", clients=clients)

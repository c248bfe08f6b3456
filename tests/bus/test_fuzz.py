"""Seeded fuzzing of messages and settings. STREAMVOL_FUZZ_SECONDS makes it run for longer."""

import contextlib
import json
import math
import os
import random
import time

import pytest
import tomli_w

from streamvol.bus.connect import masked, open_sinks, open_sources, prepare_sinks, prepare_sources
from streamvol.bus.decoding.decode import REASONS
from streamvol.bus.decoding.receiver import make_decoder
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.tables import SinkSettings, SourceSettings
from streamvol.common.errors import InputError
from streamvol.common.typed_toml import convert
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, Bars, check_symbol
from streamvol.data.intervals import normalise_interval
from tests.support.bus import bar, source_settings
from tests.support.vendors import VENDORS

pytestmark = pytest.mark.timeout(0)

SECONDS = float(os.environ.get("STREAMVOL_FUZZ_SECONDS", 0))
VALUES = [
    *(None, True, False, 0, -1, 1, 0.5, 2**63, -(2**70), 1e308, math.nan, math.inf, [], {}, [[]]),
    *("", " ", "1", "0", "1e999", "1mo", "12mo", "0m", "\0", "é", "x" * 200, "-1", "kline.", "u"),
    *("0001-01-02", "9999-12-30", "2024-02-30", "2024-01-01T00:00:60+24:00", 20060526, "error"),
]
SPLINTERS = [b'"', b"\\", b"[", b"]", b"{", b"}", b",", b"\xff", b"\0", b"NaN", b"\\ud800", b"1e9"]
WORDS = ["${", "${symbol}", "${symbols}", "}", "$.", "@", "#", "+", "/", ":", "?", "[", "(", "`"]
WORDS += ["%", "\0", "\n", "é", " ", "..", "~", "[::0]", "::", "&", "|", '"', "99999", "-"]


def rounds(count):
    """A generator for each round. The three fuzzers share the time."""
    deadline, seed = time.monotonic() + SECONDS / 3, 0
    while seed < count or time.monotonic() < deadline:
        yield random.Random(seed)
        seed += 1
    print(f"{seed:,} rounds")


def mutated(value, rng, chance=0.08):
    if rng.random() < chance:
        if isinstance(value, str) and rng.random() < 0.6:
            place = rng.randint(0, len(value))
            return value[:place] + rng.choice(WORDS) + value[place + rng.randint(0, 2) :]
        return rng.choice(VALUES)
    if isinstance(value, list):
        return [mutated(item, rng, chance) for item in value if rng.random() > chance]
    if isinstance(value, dict):
        kept = (item for item in value.items() if rng.random() > chance / 2)
        return {name: mutated(item, rng, chance) for name, item in kept}
    return value


def damaged(payload, rng):
    for _ in range(rng.choice([0, 0, 1, 3])):
        place = rng.randint(0, len(payload))
        payload = payload[:place] + rng.choice(SPLINTERS) + payload[place + rng.randint(0, 3) :]
    return payload


def test_any_message_gives_sound_bars_or_rejections():
    plain = [
        bar(0, open=1, volume="2"),
        bar(1, time="2024-01-02T03:04:00Z"),
        {"time": 1, "close": 2},
    ]
    forms = [None, {"time_marks": "end", "closed_by_next": True, "close_after": 1}]
    cases = [({"url": "mqtt://localhost", "format": form}, [plain, *plain]) for form in forms]
    for feed, kind in VENDORS.items():
        candles = [kind().candle("A", 1_700_000_100 + 300 * n, 5, n % 2 == 0) for n in range(4)]
        table = {"feed": feed, "symbols": ["A"], "interval": kind.interval}
        cases.append((table, [*candles, *kind.chatter]))
    decoders = [(make_decoder(resolve_source(source_settings(**t))), seeds) for t, seeds in cases]
    outcomes = set()
    for rng in rounds(5000):
        decoder, seeds = rng.choice(decoders)
        payload = damaged(json.dumps(mutated(rng.choice(seeds), rng)).encode(), rng)
        decoded = decoder.decode(payload, str(mutated("bars/1m/A", rng, 0.3)))
        assert len(Bars.of(decoded.bars)) == len(decoded.bars)
        for key, start, close, *others in decoded.bars + decoder.caught_up():
            assert key == (check_symbol(key.symbol), normalise_interval(key.interval)), payload
            assert EARLIEST_TIME <= start <= LATEST_TIME, payload
            assert math.isfinite(close), payload
            assert not any(map(math.isinf, others)), payload
            outcomes.add("bar")
        for reason, detail, excerpt in decoded.rejections:
            assert (detail + excerpt + decoded.error).isprintable(), payload
            outcomes.add(reason)
    assert {"bar", "not_json", "bad_time", "bad_number"} <= outcomes <= {"bar", *REASONS}


def test_the_fast_path_agrees_with_the_careful_one():
    decode = make_decoder(source_settings(url="ws://localhost", interval="1d")).decode
    seeds = [
        bar(0, open=1, high=2.5),
        bar(1, time="2024-01-02T03:04:00Z"),
        bar(2, time="2024-01-02"),
    ]
    for rng in rounds(2000):
        items = [mutated(seed, rng, 0.05) for seed in seeds]
        fast = decode(json.dumps(items).encode())
        careful = decode(json.dumps([*items, "not a bar"]).encode())
        assert repr(fast.bars) == repr(careful.bars), items
        assert len(fast.rejections) + 1 == len(careful.rejections), items


def test_any_settings_open_or_are_refused_with_our_own_error():
    broker = {"url": "mqtt://me:word@localhost:1883", "keepalive": 5, "client_id": "me"}
    okx = masked(source_settings(feed="okx", symbols=["A"], interval="1m"))
    seeds = [
        okx | {"url": "ws://localhost/a?b=${key}", "secrets": {"key": "k"}, "headers": {"A": "b"}},
        broker | {"topics": ["a/${symbol}/#"], "timezone": "Asia/Tokyo", "interval": "1m"},
        {"feed": "kraken", "url": "ws://[::1]:9/v2", "symbols": ["A"], "interval": "1h"},
        {"url": "ws://localhost", "username": {"env": "PATH"}, "password": {"file": __file__}},
    ]
    opened = 0
    for rng in rounds(600):
        with contextlib.suppress(InputError):
            table = mutated(rng.choice(seeds), rng, rng.choice([0.02, 0.15]))
            settings = convert(table, SourceSettings, "settings")
            opened += len(open_sources(prepare_sources([settings]), "identity"))
            tomli_w.dumps(masked(settings))
        with contextlib.suppress(InputError):
            table = mutated(broker | {"prefix": "a/b", "status_topic": "c"}, rng, 0.15)
            opened += len(
                open_sinks(prepare_sinks([convert(table, SinkSettings, "settings")]), None)
            )
    assert opened > 100

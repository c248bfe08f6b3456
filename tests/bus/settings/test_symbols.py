import json

import pytest

from streamvol.bus.connect import open_sources, prepare_sources
from streamvol.common.errors import InputError
from tests.support.bus import bar, running_source, source_settings
from tests.support.vendors import websocket_server


async def test_symbols_are_renamed_and_then_prefixed():
    async def feed(socket):
        await socket.send(json.dumps([bar(0, symbol=s) for s in ("BTC/USD", "L" * 128, "ETH")]))
        await socket.wait_closed()

    naming = {"rename": {"BTC/USD": "BTC-USD"}, "symbol_prefix": "k:"}
    async with websocket_server(feed) as url, running_source(url=url, **naming) as source:
        await source.has_bars(2)
    assert [each.key.symbol for each in source.bars] == ["k:BTC-USD", "k:ETH"]
    assert [rejection.reason for rejection in source.rejections] == ["bad_symbol"]


@pytest.mark.parametrize(
    ("naming", "said"),
    [
        ({"rename": {"A": ""}}, "rename: symbol '' must be"),
        ({"rename": {"A ": "B"}}, "space around it"),
        ({"symbol_prefix": "a\nb"}, "symbol_prefix: symbol"),
        ({"symbol_prefix": "p" * 100, "symbols": ["S" * 100]}, "symbol_prefix: symbol"),
        ({"rename": {"A": "C", "B": "C"}}, "different partitions"),
    ],
)
def test_names_that_cannot_work_are_refused(naming, said):
    with pytest.raises(InputError, match=said):
        open_sources(prepare_sources([source_settings(url="nats://127.0.0.1", **naming)]), None)

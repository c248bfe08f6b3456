from types import SimpleNamespace

from streamvol.bus.links.link import Link
from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import DAY
from streamvol.service.history.vendors import fetcher
from streamvol.service.history.vendors.coverage import Hole


def test_a_flood_of_warnings_does_not_silence_a_later_loss(monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(fetcher, "time", clock)
    monkeypatch.setattr(fetcher.log, "handlers", [caplog.handler])
    monkeypatch.setattr(fetcher.log, "propagate", False)
    source = fetcher.Fetcher(Link("feed", "source"), None, None, None, None)

    def is_named(symbol):
        source._name_lost(SeriesKey(symbol, "1m"), Hole(0, DAY), is_our_limit=False)
        return any(f" {symbol} " in r.message for r in caplog.records if r.levelname == "WARNING")

    assert sum(is_named(f"S{number}") for number in range(30)) == 20
    clock.monotonic = lambda: 3600.0
    assert is_named("LATER")

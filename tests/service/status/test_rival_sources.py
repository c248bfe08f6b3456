import pytest

from streamvol.bus.links.link import Delivery
from streamvol.cli.main import main
from streamvol.data.bars import Bar, SeriesKey
from streamvol.service.status.rival_sources import RivalSources

KEY = SeriesKey("BTCUSDT", "1m")


@pytest.mark.parametrize(
    ("second", "warnings"),
    [
        (lambda time: 100.3, 1),
        (lambda time: 100.00001, 0),
        (lambda time: 101 if time % 3 else 100, 0),
    ],
    ids=["another market", "rounding", "revisions"],
)
def test_only_sources_that_keep_disagreeing_are_warned_of(caplog, second, warnings):
    rivals = RivalSources(10)
    for time in range(20):
        rivals.note(Delivery("one", [Bar(KEY, time, 100)], []))
        rivals.note(Delivery("two", [Bar(KEY, time, second(time))], []))
    assert caplog.text.count("one and two both send BTCUSDT 1m") == warnings


@pytest.mark.parametrize(("naming", "warns"), [("", True), ('symbol_prefix = "bybit:"', False)])
def test_check_warns_of_a_series_that_two_sources_name(tmp_path, capsys, naming, warns):
    source = '[[sources]]\nfeed = "{}"\nsymbols = ["BTCUSDT"]\ninterval = "1m"\n'
    (tmp_path / "s.toml").write_text(source.format("binance") + source.format("bybit") + naming)
    assert main(["check", "--config", str(tmp_path / "s.toml")]) == 0
    said = "sources[0] and sources[1] send the same series, BTCUSDT 1m"
    assert (said in capsys.readouterr().err) == warns

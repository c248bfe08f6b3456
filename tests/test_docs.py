"""The manual: its site, its generated pages, and each page's examples as a reader meets them."""

import asyncio
import re
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import matplotlib
import msgspec
import pytest

from benchmarks import market
from docs.tools import settings
from docs.tools.reference import generated
from streamvol.bus.settings.tables import LinkSettings
from streamvol.cli.main import build_parser, main
from streamvol.data.intervals import MINUTE, SECOND
from streamvol.data.message import Result
from streamvol.data.results import FLAGS
from streamvol.service.daemon import REJECTION_REASONS
from streamvol.service.settings.tables import Settings
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.history_vendors import HistoryVendor, made_bars
from tests.support.manual import GENERATED, PAGES, ROOT, blocks_in, commands, follow, is_shown
from tests.support.mosquitto import Mosquitto
from tests.support.published import from_broker
from tests.support.vendors import Binance

START = "docs/getting-started.md"
WRITTEN = [page for page in PAGES if page not in GENERATED]
NEEDS_A_DAEMON = "docs/guides/client.md"
WITH_EXAMPLES = [
    page
    for page in WRITTEN
    if page != NEEDS_A_DAEMON and (blocks_in("console", page) or blocks_in("python", page))
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")


def build_site(source):
    options = "--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs" / "tools"
    command = [sys.executable, "-m", "sphinx", *options, source, "site"]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_site_has_every_page_with_equations_and_search_and_no_broken_link():
    built = build_site(ROOT)
    assert built.returncode == 0, built.stderr
    assert "<mfrac>" in Path("site/docs/background/book-method.html").read_text()
    assert "kupiec" in Path("site/searchindex.js").read_text()
    for page in Path("site").rglob("*.html"):
        assert not re.search(r'src="(https?:)?//', page.read_text()), page


def test_a_broken_link_or_an_unlisted_page_fails_the_site():
    Path("source/docs").mkdir(parents=True)
    Path("source/docs/unlisted.md").write_text("# Unlisted\n")
    Path("source/README.md").write_text("# A\n\n[b](gone.md) [c](docs/unlisted.md#nowhere)\n")
    built = build_site("source")
    assert built.returncode != 0
    assert [word for word in ("gone", "nowhere", "toctree") if word not in built.stderr] == []


@pytest.mark.parametrize("name", ["commands.md", "settings.md", "python.md"])
def test_a_generated_page_is_current(name):
    assert PAGES[f"docs/reference/{name}"] == generated(name), "run `make docs`"


@pytest.mark.server
def test_the_page_of_metrics_is_current():
    assert PAGES["docs/reference/metrics.md"] == generated("metrics.md"), "run `make docs`"


@pytest.mark.parametrize("title", settings.TABLES)
def test_every_setting_is_described_under_its_table(title):
    kind = settings.TABLES[title]
    section = PAGES["docs/reference/settings.md"].split(f"\n## {title}\n")[1].split("\n## ")[0]
    elsewhere = set(re.findall(r"\w+", " ".join(settings.TABLES)))
    if kind is not LinkSettings and issubclass(kind, LinkSettings):
        elsewhere |= set(LinkSettings.__struct_fields__)
    assert [
        key for key in set(kind.__struct_fields__) - elsewhere if f"`{key}`" not in section
    ] == []


def keys_not_shown(kind, shown, path=""):
    """Name each key of this type, at any depth, that none of these values has."""
    if isinstance(kind, msgspec.inspect.UnionType):
        yield from keys_not_shown(kind.types[0], shown, path)
    elif isinstance(kind, msgspec.inspect.ListType):
        yield from keys_not_shown(kind.item_type, [one for each in shown for one in each], path)
    elif isinstance(kind, msgspec.inspect.StructType):
        for field in kind.fields:
            if values := [table[field.name] for table in shown if field.name in table]:
                yield from keys_not_shown(field.type, values, f"{path}{field.name}.")
            else:
                yield path + field.name


def test_the_full_example_shows_every_key():
    text = (ROOT / "config" / "everything.toml").read_text()
    tables = tomllib.loads(re.sub(r"^# (?=\[|\w+ = )", "", text, flags=re.MULTILINE))
    assert list(keys_not_shown(msgspec.inspect.type_info(Settings), [tables])) == []


def test_every_flag_and_rejection_reason_is_explained():
    assert [
        name for name in FLAGS if f"| `{name}`" not in PAGES["docs/reference/estimates.md"]
    ] == []
    reasons = PAGES["docs/reference/messages.md"]
    assert [reason for reason in REJECTION_REASONS if f"`{reason}`" not in reasons] == []


def test_the_source_of_all_market_data_is_given():
    text = (ROOT / "benchmarks" / "README.md").read_text()
    names = [market.INDICES, *market.CLASSES, *(file for file, *_ in market.FILES.values())]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_example_result_has_every_field():
    shown = msgspec.json.decode(blocks_in("json", "docs/reference/messages.md")[1])
    assert list(shown) == list(Result.__struct_fields__)
    assert msgspec.convert(shown, Result).seq == 1250


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_a_pages_examples_print_what_it_shows(page):
    Path("docs").symlink_to(ROOT / "docs")
    assert len(blocks_in("python", page)) == len(blocks_in("text", page))
    for printed, shown in follow(page):
        assert is_shown(printed, shown), f"it printed:\n{printed}\nand the page shows:\n{shown}"


@pytest.mark.parametrize(
    ("shown", "matches"),
    [
        ("a\n1.25\nb\n", True),
        ("...\n1.25\n...\n", True),
        ("...\n1.26\n...\n", False),
        ("...\n25\n...\n", False),
        ("1.25\nb\n", False),
        ("a\n1.25\n", False),
    ],
)
def test_output_matches_only_whole_lines(shown, matches):
    assert is_shown("a\n1.25\nb\n", shown) == matches


def test_commands_that_need_a_server_or_data_parse():
    found = [words for page in PAGES for words in commands(page)]
    assert len(found) > 30
    for words in found:
        build_parser().parse_args(words)


def test_the_guides_settings_are_accepted(monkeypatch, capsys):
    monkeypatch.setenv("FEED_TOKEN", "example")
    pages = [page for page in WRITTEN if "background" not in page]
    texts = [text for page in pages for text in blocks_in("toml", page)]
    assert len(texts) > 5
    for text in texts:
        Path("streamvol.toml").write_text(text)
        assert main(["check", "--config", "streamvol.toml"]) == 0, capsys.readouterr().err


async def test_from_an_exchange_to_a_books_risk_over_its_limit():
    now = int(time.time()) * SECOND // MINUTE * MINUTE
    times = range(now - 2500 * MINUTE, now, MINUTE)
    with HistoryVendor("binance") as history:
        for symbol in ("BTCUSDT", "ETHUSDT"):
            history.add(symbol, "1m", made_bars(symbol, "1m", times))
        async with Binance().serving() as url:
            feed = 'feed = "binance"'
            local = f'{feed}\nurl = "{url}"\nhistory_url = "{history.url}"'
            text = blocks_in("toml", START)[0].replace(feed, local)
            Path("streamvol.toml").write_text(re.sub("limit = .*", "limit = 1", text))
            (run,) = (words for words in commands(START) if words[0] == "run")
            with Daemon(*run[1:]) as daemon:

                def is_warm():
                    series, books = daemon.json("/api/series"), daemon.json("/api/books")
                    is_whole = [each["seq"] >= 1999 for each in series] == [True, True]
                    return is_whole and [book["flags"] for book in books] == [["over_limit"]]

                await asyncio.to_thread(lambda: daemon.ready().until(is_warm))
                daemon.reaches(1, "book_over_limit", book="main")
    Path("prometheus.yml").write_text(blocks_in("yaml", START)[0])
    Path("deploy").symlink_to(ROOT / "deploy")
    subprocess.run(["promtool", "check", "config", "prometheus.yml"], check=True)


def test_from_a_feed_with_other_names_to_an_alerts_metric_and_a_subscriber(tmp_path):
    (text,) = (each for each in blocks_in("toml", "docs/guides/feeds.md") if "md/" in each)
    (alert,) = blocks_in("yaml", "docs/guides/monitoring.md")
    with Mosquitto(tmp_path) as broker, broker.client("volatility/5m/ESZ4") as client:
        Path("streamvol.toml").write_text(text.replace("mqtt://localhost", broker.url))
        with Daemon("--config", "streamvol.toml") as daemon:
            daemon.ready()
            for n in range(12):
                bar = {"ts": 1700000100000 + n * 300_000, "px": {"last": f"45{n * 7 % 23 + 10}.75"}}
                client.publish("md/ESZ4/ohlc", bar)
            annual = from_broker(client, 12)[-1]["filter"]["sigma_annual"]
            assert daemon.metric(re.search(r"streamvol_(\w+)", alert)[1], symbol="ESZ4") == annual

            (program,) = blocks_in("python", NEEDS_A_DAEMON)
            command = [sys.executable, "-uc", program.replace("http://127.0.0.1:8750", daemon.url)]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as subscriber:
                line = subscriber.stdout.readline()
                subscriber.kill()
    assert line == f"ESZ4 2023-11-14 23:10:00+00:00 {annual:.1%}\n"
    Path("alerts.yml").write_text(alert)
    subprocess.run(["promtool", "check", "rules", "alerts.yml"], check=True)


def test_the_check_before_a_trade_passes_only_a_known_symbol_within_the_limit():
    assert main(["simulate", "--bars", "300", "--symbol", "A", "--out", "prices.csv"]) == 0
    book = 'name = "main", interval = "1d", positions = { A = 1e6 }, limit = 500_000'
    Path("streamvol.toml").write_text(f"books = [{{ {book} }}]")
    with Feed() as feed:
        flags = "--config", "streamvol.toml", "--history", "prices.csv", "--source", feed.url
        with Daemon(*flags) as daemon:
            daemon.ready().until(lambda: daemon.metric("book_value_at_risk"))

            def check(*legs, book="main"):
                script = ROOT / "docs" / "examples" / "pre_trade_check.py"
                command = [sys.executable, script, daemon.url, book, *legs]
                done = subprocess.run(command, capture_output=True, text=True)
                return done.returncode, done.stdout + done.stderr

            risk = 2 * daemon.metric("book_value_at_risk", horizon="1")
            assert check("A:1e6") == (0, f"allowed: the value at risk would be {risk:,.0f}\n")
            assert check("B:1") == (1, "refused: no current risk for B\n")
            assert check("A:1e9")[1].endswith("is over 500,000\n")
            assert check("A:1", book="other")[0] == 1

"""The manual's links, commands and snippets."""

import asyncio
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import pytest
from arch.data import sp500

from benchmarks import market
from streamvol.cli.main import build_parser, main
from streamvol.data.intervals import MINUTE, SECOND
from streamvol.data.message import Result
from streamvol.data.results import FLAGS
from streamvol.service.daemon import REJECTION_REASONS
from tests.support.daemon import Daemon
from tests.support.history_vendors import HistoryVendor, made_bars
from tests.support.mosquitto import Mosquitto
from tests.support.published import from_broker
from tests.support.vendors import Binance

ROOT = Path(__file__).parents[1]
PAGES = {
    str(p.relative_to(ROOT)): p.read_text()
    for p in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
}

VARYING = r"\x1b\[[\d;?]*\w| +(age|\d+d)(?=\n)"  # A terminal's controls, and a series' age.


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def commands(page):
    text = PAGES[page].replace("\\\n", " ")
    lines = re.findall(r"^(?:    )?streamvol ([a-z]+ .*|demo)$", text, re.MULTILINE)
    in_blocks = "".join([*blocks(page, "sh"), *re.findall(r"^    .*\n", text, re.MULTILINE)])
    lines = [line.removesuffix(" |") for line in lines if line[:20] in in_blocks]
    return [shlex.split(line, comments=True) for line in lines]


def anchors(text):
    titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def run_python(page):
    code = "\n".join(blocks(page, "python"))
    env = os.environ | {"MPLBACKEND": "agg"}
    return subprocess.check_output([sys.executable, "-c", code], text=True, env=env)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere_and_commands_parse(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target.read_text()), f"{file}#{anchor}"
    for words in commands(page):
        build_parser().parse_args(words)


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if page not in PAGES["README.md"]] == ["README.md"]


def test_every_rejection_reason_is_explained():
    text = PAGES["docs/reference/messages.md"] + PAGES["docs/guides/feeds.md"]
    assert [reason for reason in REJECTION_REASONS if f"`{reason}`" not in text] == []


def test_every_command_and_flag_of_a_result_is_explained():
    names = re.findall(r"^    (\w+)", build_parser().format_help(), re.MULTILINE)
    assert "backfill" in names
    assert [
        name for name in names if f"| `{name}`" not in PAGES["docs/reference/settings.md"]
    ] == []
    assert [
        flag for flag in FLAGS if f"| `{flag}`" not in PAGES["docs/reference/estimates.md"]
    ] == []


def test_the_source_of_all_market_data_is_given():
    text = (ROOT / "benchmarks" / "README.md").read_text()
    names = [market.INDICES, *market.CLASSES, *(file for file, *_ in market.FILES.values())]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/guides/backtest.md",
        "docs/guides/books.md",
        "docs/reference/files.md",
        "docs/guides/managing.md",
    ],
)
def test_transcripts_show_what_is_really_printed(page, capsys, monkeypatch):
    """`$ cat` makes a file, and `...` stands for any lines."""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    steps = re.findall(r"^\$ (.*)\n([^$]*)", "".join(blocks(page, "console")), re.MULTILINE)
    assert steps
    for line, shown in steps:
        program, *words = shlex.split(line)
        if program == "cat":
            Path(words[0]).write_text(shown)
        else:
            main(words)
            printed = "".join(reversed(capsys.readouterr()))
            printed, shown = (re.sub(VARYING, "", text) for text in (printed, shown))
            wanted = ".*".join(map(re.escape, shown.split("...\n")))
            assert re.search(wanted + r"\Z", printed, re.DOTALL), printed


async def test_from_a_named_exchange_to_a_warm_chart():
    (words,) = [words for words in commands("README.md") if "--feed" in words]
    now = int(time.time()) * SECOND // MINUTE * MINUTE
    with HistoryVendor("binance") as history:
        history.add(
            "BTCUSDT", "1m", made_bars("BTCUSDT", "1m", range(now - 2500 * MINUTE, now, MINUTE))
        )
        async with Binance().serving() as url:
            with Daemon(*words[1:], "--source", url, "--history-url", history.url) as daemon:

                def is_warm():
                    return any(latest["seq"] >= 1999 for latest in daemon.json("/api/series"))

                await asyncio.to_thread(lambda: daemon.ready().until(is_warm))
                chart = daemon.json("/api/history?symbol=BTCUSDT")
    assert [result["status"] for result in chart] == ["ok"] * 500


def test_the_example_result_has_every_field():
    assert (
        msgspec.json.decode(blocks("docs/reference/messages.md", "json")[1], type=Result).seq
        == 1250
    )


def test_from_a_downloaded_file_to_a_value_at_risk_and_a_plot():
    sp500.load().to_csv("prices.csv")
    page = "docs/getting-started.md"
    assert main(commands(page)[0]) == 0
    percent = float(re.search(r"more than ([\d.]+)%", run_python(page))[1])
    assert 2 < percent < 8  # The file ends in the storm of December 2018.
    assert Path("volatility.png").read_bytes().startswith(b"\x89PNG")


def test_from_a_feed_with_other_names_to_a_metric_and_the_archive(tmp_path):
    page = "docs/getting-started.md"
    with Mosquitto(tmp_path) as broker, broker.client("volatility/5m/ESZ4") as client:
        settings = blocks(page, "toml")[0].replace("mqtt://localhost", broker.url)
        Path("streamvol.toml").write_text(settings)
        with Daemon("--config", "streamvol.toml") as daemon:
            daemon.ready()
            for n in range(12):
                bar = {"ts": 1700000100000 + n * 300_000, "px": {"last": f"45{n * 7 % 23 + 10}.75"}}
                client.publish("md/ESZ4/ohlc", bar)
            annual = from_broker(client, 12)[-1]["filter"]["sigma_annual"]
            metric = re.search(r"streamvol_(\w+)", blocks(page, "yaml")[0])[1]
            assert daemon.metric(metric, symbol="ESZ4") == annual
            assert daemon.stop() == 0
    for name, text in zip(("my-alerts.yml", "prometheus.yml"), blocks(page, "yaml"), strict=True):
        Path(name).write_text(text)
    Path("deploy").symlink_to(ROOT / "deploy")
    subprocess.run(["promtool", "check", "config", "prometheus.yml"], check=True)
    names = {}
    exec(blocks("docs/guides/export.md", "python")[0], names)
    assert names["results"].filter_sigma_annual.iloc[-1] == annual


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("docs/guides/python.md", "filter_value_at_risk_h10"),
        ("docs/background/method.md", "0.00"),
        ("docs/reference/estimates.md", "%"),
    ],
)
def test_python_snippets_run(page, printed):
    assert main(["simulate", "--bars", "300", "--out", "prices.csv"]) == 0
    assert printed in run_python(page)


@pytest.mark.parametrize("page", ["docs/reference/settings.md", "docs/background/method.md"])
def test_commands_that_need_no_server_run(page):
    offline = [
        words
        for words in commands(page)
        if words[0] in ("simulate", "calibrate", "backfill") and "djia" not in str(words)
    ]
    assert main(["simulate", "--bars", "300", "--out", "prices.csv"]) == 0
    assert {main(words) for words in offline} == {0}

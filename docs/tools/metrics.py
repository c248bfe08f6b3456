"""The reference of metrics, from what a running daemon serves."""

import json
import tempfile
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from docs.tools.markdown import code_list, table
from tests.support.daemon import Daemon
from tests.support.feed import Feed

# A sink, a level, absolute changes and a book with a limit each bring metrics or labels.
SETTINGS = """
sinks = [{ url = "-" }]
estimation = { levels = 0.975, changes = "absolute", calendar = "24/7" }
books = [{ name = "main", interval = "1d", positions = { A = 1 }, limit = 1 }]
"""

INTRODUCTION = """\
The daemon serves these at `/metrics`, and the [alerts](../guides/monitoring.md#alerts) use them.
Counters start from zero at each start, and cannot take back a corrected bar. A bar is *live* if it
came from a source and not from history, and a *link* is a source or a sink."""

NOTES = {
    "The daemon": """\
Two more gauges are 1 while a fault lasts: `streamvol_file_damaged{file}` for up to 20 files, and
`streamvol_series_silent{symbol,interval,link}` for up to `limits.labelled_series` series.""",
    "Each series": """\
Only the first `limits.labelled_series` series have these. Estimates are fractions, and are absent
while warming. Only a series of [absolute changes](../guides/yields.md) has the label `changes`, and
is in its own units. Select the others with `changes=""`.""",
    "Each book": """\
These name no member, but a book's risk is in money, so [set a token](settings.md#http) if that is
confidential too.""",
}


def sections():
    rows = {group: [] for group in NOTES}
    for family in text_string_to_metric_families(_scrape()):
        labels = [label for label in family.samples[0].labels if label != "le"]
        name = family.name + ("_total" if family.type == "counter" else "")
        row = f"`{name}`", family.type, code_list(labels), family.documentation
        rows[_group(labels)].append(row)
    yield "# Metrics"
    yield INTRODUCTION
    for group, note in NOTES.items():
        yield from (f"## {group}", note)
        yield table(("Metric", "Type", "Labels", "Meaning"), rows[group])


def _group(labels):
    if "book" in labels:
        return "Each book"
    return "Each series" if "symbol" in labels else "The daemon"


def _scrape():
    bars = [
        {"symbol": "A", "interval": "1d", "time": f"2024-01-{day:02}", "close": day * 7 % 11}
        for day in range(1, 32)
    ]
    with tempfile.TemporaryDirectory() as folder, Feed() as feed:
        settings = Path(folder, "streamvol.toml")
        settings.write_text(SETTINGS)
        with Daemon("--config", settings, "--source", feed.url) as daemon:
            daemon.ready()
            feed.send(json.dumps(bars))
            daemon.until(lambda: daemon.metric("book_value_at_risk"), "the book's risk")
            return daemon.get("/metrics")[1]

"""The dashboard's routes. Those under `/dashboard/` serve the page alone, and may change."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import numpy as np

from streamvol.common.errors import StreamvolError
from streamvol.engine.options.options import Options
from streamvol.service.books.running import Books
from streamvol.service.dashboard.books import AbridgedBooks, abridged
from streamvol.service.dashboard.closures import recent_closures
from streamvol.service.dashboard.overview import Overview
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.writer import Writer
from streamvol.service.status.health import Health
from streamvol.service.web.books import book_history_route
from streamvol.service.web.http import Query, Reply, Route, json_reply
from streamvol.store.segments import DamagedFileError
from streamvol.store.store import Store

STATIC = Path(__file__).with_name("static")
TRUTH_PATH = "/dashboard/truth"  # Only the demo can answer it.

POLICY = "; ".join(
    (
        "default-src 'none'",
        *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
        *(f"{name} 'none'" for name in ("base-uri", "form-action", "frame-ancestors")),
        # The browser then refuses to parse any string as markup.
        "require-trusted-types-for 'script'",
        "trusted-types 'none'",
    )
)

_MOST_FILES_RECALLED = 40
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}


def dashboard_routes(
    overview: Overview,
    books: Books,
    writer: Writer,
    options: Callable[[], Options],
    health: Health,
    knows_truth: bool,
) -> dict[str, Route]:
    """The files are read now, so that an upgrade on disk cannot mix two versions of the page."""
    latest_books = AbridgedBooks(books.latest.payloads)
    table = partial(_table, overview, latest_books, writer.store, options, health, knows_truth)
    routes = {
        "/dashboard/table": Route(table),
        "/dashboard/books/history": book_history_route(books, writer, abridged),
    }
    for path, file in _files():
        headers = {"Content-Security-Policy": POLICY}
        reply = Reply(file.read_bytes(), _TYPES[file.suffix], headers=headers)
        routes[path] = Route(partial(_constant, reply), public=True)
    return routes


def _files() -> Iterator[tuple[str, Path]]:
    yield "/", STATIC / "index.html"
    for file in sorted(STATIC.rglob("*")):
        if file.suffix in _TYPES and file.suffix != ".html":
            yield f"/dashboard/{file.relative_to(STATIC).as_posix()}", file
    # Importing the package would import its plotting helpers too.
    package = find_spec("uplot")
    folder = Path(package.origin).with_name("static") if package and package.origin else None
    for path, name in (("uplot.js", "uPlot.iife.js"), ("uplot.css", "uPlot.min.css")):
        if folder is None or not (folder / name).is_file():
            raise StreamvolError(f"the dashboard needs {name}: pip install uplot-python")
        yield f"/dashboard/{path}", folder / name


async def _constant(reply: Reply, _: Query) -> Reply:
    return reply


async def _table(
    overview: Overview,
    books: AbridgedBooks,
    store: Store,
    options: Callable[[], Options],
    health: Health,
    knows_truth: bool,
    query: Query,
) -> Reply:
    starting = health.is_starting

    def answer() -> Reply:
        if not starting and not overview.recalled:
            with suppress(DamagedFileError):  # The page shows it among the status' warnings.
                _recall_trails(overview, store)
        table = overview.since(query.get("since"))
        table |= recent_closures(options(), table["columns"]["symbol"], now())
        return json_reply(
            table | {"truth": knows_truth, "starting": starting, "books": books.latest()}
        )

    return await asyncio.to_thread(answer)


def _recall_trails(overview: Overview, store: Store) -> None:
    """Read the bars from before a restart. It is done once, and only when somebody looks."""
    overview.recalled = True
    slots = store.slots
    for results in islice(store.look_back(), _MOST_FILES_RECALLED):
        if not overview.has_holes():
            return
        slot_of_key = np.array([slots.get(key, -1) for key in list(results.keys)], np.int64)
        overview.recall(results, slot_of_key)

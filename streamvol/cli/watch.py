"""`streamvol watch`: results as they arrive, in a table or as lines."""

import os
from argparse import ArgumentParser, Namespace
lazy import asyncio

lazy from streamvol.cli.watch_books import WatchedBooks
lazy from streamvol.cli.watch_lines import Lines
lazy from streamvol.cli.watch_screen import Screen, can_draw
lazy from streamvol.cli.watch_session import watch
lazy from streamvol.cli.watch_table import WatchedSeries
lazy from streamvol.client.target import find_target, tls_files
lazy from streamvol.data.book_message import BookResult
lazy from streamvol.data.message import Result

SUMMARY = "Show live results from a daemon or a broker: a table, or lines when piped."
EXAMPLE = "streamvol watch http://127.0.0.1:8750"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "url",
        metavar="URL",
        help="a daemon (http, https, ws, wss), with any token in STREAMVOL_TOKEN; or a broker "
        "(mqtt, mqtts, nats), as mqtt://USER@HOST with the password in STREAMVOL_PASSWORD",
    )
    which = parser.add_mutually_exclusive_group().add_argument
    which("--symbol", action="append", metavar="NAME", help="show only this one; repeatable")
    which("--book", action="append", metavar="NAME", help="show this book's risk; repeatable")
    add("--json", action="store_true", help="print each whole result as a line of JSON")
    add("--ca", metavar="FILE", help="a private certificate authority, as PEM")
    add("--certificate", metavar="FILE", help="a client certificate, as PEM")
    add("--key", metavar="FILE", help="its key, if not in the same file")


def run(args: Namespace) -> None:
    is_broker = args.url.strip().lower().startswith(("mqtt", "nats://"))
    target = find_target(
        args.url,
        args.symbol,
        token=None if is_broker else os.environ.get("STREAMVOL_TOKEN") or None,
        password=os.environ.get("STREAMVOL_PASSWORD") if is_broker and "@" in args.url else None,
        tls=tls_files(args.ca, args.certificate, args.key),
        books=args.book,
    )
    lines = None if can_draw() and not args.json else Lines(target.name, args.json)
    if target.books:
        screen = Screen(target.name, WatchedBooks(target.names))
        asyncio.run(watch(target, BookResult, lines or screen))
    else:
        asyncio.run(watch(target, Result, lines or Screen(target.name, WatchedSeries())))

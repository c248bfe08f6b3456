"""`streamvol streams`."""

import sys
from argparse import ArgumentParser, Namespace
lazy import asyncio

from streamvol.common.errors import InputError
from streamvol.common.extras import require
lazy from streamvol.bus.links.endpoint import Endpoint, prepare_endpoint
lazy from streamvol.bus.nats.provision import Layout, StreamLimits, set_up_streams
lazy from streamvol.bus.nats.subjects import mapping
lazy from streamvol.bus.settings.tables import SourceSettings
lazy from streamvol.service.settings.tables import load_settings

SUMMARY = "Create the streams on a NATS server, and show who holds each partition."
EXAMPLE = "streamvol streams nats://127.0.0.1:4222"


def add_arguments(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("url", nargs="?", metavar="URL", help="the server, as nats://HOST:PORT")
    where("--config", metavar="FILE", help="use the nats:// source of a daemon's settings file")
    parser.add_argument(
        "--books", action="store_true", help="add the streams of books to those already in use"
    )
    add = parser.add_argument_group(
        "limits", "A stream that exists keeps those that are not given."
    ).add_argument
    add("--keep-days", type=float, metavar="N", help="days to keep bars (default, or 0: for ever)")
    add(
        "--keep-results",
        type=int,
        metavar="N",
        help="results kept of each series and book (default: 10000 and 1000)",
    )
    add("--replicas", type=int, metavar="N", help="copies of each stream in a cluster (default: 1)")


def run(args: Namespace) -> None:
    _check_range("--keep-days", args.keep_days or None, 0.01, 36_500)
    _check_range("--keep-results", args.keep_results, 1, 10**12)
    _check_range("--replicas", args.replicas, 1, 5)
    endpoint = _endpoint(args)
    require("nats", "nats", "streams")
    limits = StreamLimits(args.keep_days, args.keep_results, args.replicas)
    _show(asyncio.run(set_up_streams(endpoint, limits, args.books)))


def _check_range(flag: str, value: float | None, low: float, high: int) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{flag} must be from {low} to {high:,}, not {value}")


def _endpoint(args: Namespace) -> Endpoint:
    if args.config:
        sources = load_settings(args.config, {}, {}).sources
    else:
        sources = [SourceSettings(url=args.url)]
    for source in sources:
        if (source.url or "").strip().lower().startswith("nats://"):
            return prepare_endpoint(source)
    raise InputError(
        f"{args.config}: has no nats:// source" if args.config else "URL must start with nats://"
    )


def _show(layout: Layout) -> None:
    news = f"created {layout.created} streams" if layout.created else "the streams are in place"
    print(news, file=sys.stderr)
    for reason in layout.lacking:
        print(f"could not set up {reason}", file=sys.stderr)
    if not layout.is_mapped:
        print(
            "the server has no mapping, so there is one partition, for one daemon; for more, start "
            f"an empty server with: mappings {{ {mapping(4)} }}",
            file=sys.stderr,
        )
    print(f"{'partition':>9}  {'messages':>15}  {'behind':>15}  held by")
    for number, (messages, holder, behind) in enumerate(layout.partitions):
        lag = "-" if behind is None else f"{behind:,}"
        print(f"{number:>9}  {messages:>15,}  {lag:>15}  {holder or '-'}")

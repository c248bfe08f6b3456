"""`streamvol series`."""

import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

from streamvol.cli.config_flag import borrowed_settings, state_folder
from streamvol.cli.reading import add_reading_arguments, read_options_from
from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import aligned, printable
lazy from streamvol.data.bars import Bars, format_time
lazy from streamvol.data.intervals import normalise_interval
lazy from streamvol.files.prices import stream_prices
lazy from streamvol.service.admin.client import carry_out
lazy from streamvol.service.admin.protocol import Import, Remove, Request
lazy from streamvol.service.settings.tables import Settings
lazy from streamvol.store.database import FILE_NAME, check_state_folder
lazy from streamvol.store.stored_series import stored_spans

SUMMARY = "List, remove or import the series of a state folder, running or not."
EXAMPLE = "streamvol series import adjusted.csv --replace --state state"

_BATCH = 16_384
_UNITS = (("d", 86_400), ("h", 3_600), ("m", 60))


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> ArgumentParser:
        added = actions.add_parser(name, help=summary, description=summary)
        added.add_argument("--state", metavar="DIR", help="the daemon's folder")
        added.add_argument("--config", metavar="FILE", help="the daemon's settings, which name it")
        added.set_defaults(action=name)
        return added

    action("list", "Show each series, with its bars, its first and last times, and its age.")
    remove = action("remove", "Forget series, and clear their retained results.")
    remove.add_argument("symbols", nargs="+", metavar="SYMBOL", help="as `series list` shows it")
    remove.add_argument("--interval", metavar="LENGTH", help="only the series of this interval")
    imports = action("import", "Merge price files into the series.")
    imports.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    imports.add_argument("--replace", action="store_true", help="their bars win over those held")
    add_reading_arguments(imports)


def run(args: Namespace) -> None:
    settings = None if args.config is None else borrowed_settings(args)
    folder = state_folder(args, settings)
    if args.action == "list":
        _list(folder)
    elif args.action == "remove":
        _remove(args, folder)
    else:
        _import(args, folder, settings)


def _list(folder: Path) -> None:
    check_state_folder(folder)
    now = time.time()
    rows = [
        (*key, str(bars), format_time(first), format_time(last), _age(now - last / 1e6))
        for key, (bars, first, last, _) in sorted(stored_spans(folder).items())
    ]
    rows.insert(0, ("symbol", "interval", "bars", "first", "last", "age"))
    print(*aligned(rows, "<<><<>"), sep="\n")


def _remove(args: Namespace, folder: Path) -> None:
    check_state_folder(folder)
    symbols = [printable(symbol.strip()) for symbol in args.symbols]
    interval = None if args.interval is None else normalise_interval(args.interval)
    _carry_out(folder, Remove(symbols, interval))


def _import(args: Namespace, folder: Path, settings: Settings | None) -> None:
    reading = settings.reading.under(settings.options()) if settings else read_options_from(args)
    prices = stream_prices(args.inputs, reading, _BATCH)
    for summary in prices.summaries:
        print(printable(summary), file=sys.stderr)
    if not (folder / FILE_NAME).exists():
        print(printable(f"{folder} has no state yet, so this starts one"), file=sys.stderr)
    _carry_out(folder, Import(args.replace), prices, settings)


def _carry_out(
    folder: Path,
    request: Request,
    batches: Iterable[Bars] = (),
    if_new: Settings | None = None,
) -> None:
    answer = carry_out(folder, request, batches, if_new)
    for line in answer.lines:
        print(printable(line))
    if answer.error:
        raise (InputError if answer.is_input_error else StreamvolError)(answer.error)


def _age(seconds: float) -> str:
    """In the longest unit of which it has two."""
    unit, size = next((each for each in _UNITS if seconds >= 2 * each[1]), ("s", 1))
    return f"{max(seconds, 0) // size:.0f}{unit}"

"""`streamvol export`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from streamvol.common.errors import InputError
from streamvol.common.text import say
lazy from streamvol.common.progress import progress
lazy from streamvol.files.locations import local_path, shown
lazy from streamvol.files.results.output import TableWriter, check_table_path
lazy from streamvol.store import archive, database, parts, retention
lazy from streamvol.store.book_export import BookExport
lazy from streamvol.store.database import check_state_folder
lazy from streamvol.store.final_results import FinalResults, selection_of

SUMMARY = "Write each bar's final result from a state folder, running or not, to one table."
EXAMPLE = "streamvol export --state state --out results.parquet"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--state", required=True, metavar="DIR", help="the daemon's folder, or a backup of it")
    add("--out", required=True, metavar="FILE", help="Arrow IPC, or .parquet or .csv by its suffix")
    add("--symbol", action="append", metavar="NAME", help="only this symbol; may be repeated")
    add("--interval", metavar="LENGTH", help="only the series of this interval")
    add("--book", metavar="NAME", help="this book's results, in the place of the series'")
    add("--start", metavar="TIME", help="only bars from this date or time on")
    add("--end", metavar="TIME", help="only bars up to this date or time, which is included")
    add("--latest", action="store_true", help="only the last bar of each series")
    add("--as-of", metavar="TIME", help="what had been published by this time")


def run(args: Namespace) -> None:
    check_state_folder(folder := Path(args.state))
    chosen = args.symbol, args.interval, args.start, args.end, args.latest, args.as_of
    selection = selection_of(*chosen, are_flags=True)
    check_out(args.out, folder)
    if args.book is not None and (args.symbol or args.interval):
        raise InputError("--book has no use for --symbol or --interval; leave them out")
    results = (
        FinalResults(folder, selection)
        if args.book is None
        else BookExport(folder, args.book, selection)
    )
    with TableWriter(args.out, results.schema) as out, progress("results", results.rows) as advance:
        for table in results.tables():
            out.write(table)
            advance(len(table))
    say(f"wrote to {shown(args.out)}: {results.summary()}")


def check_out(out: str, folder: Path) -> None:
    """Refuse to write over the folder's own files, or among those that are read as its bars."""
    check_table_path(out, ())
    path, inside = local_path(out), folder.resolve()
    if path is None:
        return
    path = path.resolve()
    names = (database.FILE_NAME, retention.CLOCK_NAME, "lock", "control.sock")
    is_own_file = path.parent == inside and path.name.partition("-")[0] in names
    if is_own_file or any(
        path.parent == (inside / m.FOLDER_NAME).resolve() for m in (archive, parts)
    ):
        raise InputError(f"{shown(out)}: is among the state folder's own files; write elsewhere")

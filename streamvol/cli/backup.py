"""`streamvol backup`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import say
lazy from streamvol.service.admin.backup import BackupError, WrongFolderError, back_up

SUMMARY = "Copy a state folder, whether or not its daemon is running."
EXAMPLE = "streamvol backup --state state --out backups/monday"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--state", required=True, metavar="DIR", help="the daemon's state folder")
    add("--out", required=True, metavar="DIR", help="a new or empty folder, to hold the copy")


def run(args: Namespace) -> None:
    try:
        size = back_up(Path(args.state), Path(args.out))
    except WrongFolderError as error:
        raise InputError(str(error)) from None
    except BackupError as error:
        raise StreamvolError(str(error)) from None
    say(f"copied {size / 1e6:,.1f} MB to {args.out}")

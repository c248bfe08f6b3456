"""The `streamvol` command: finds the subcommand, and turns its failure into one line."""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from streamvol.cli.interruption import interruptible
from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import printable, quoted, suggestion
from streamvol.common.version import __version__

COMMANDS = (
    *("demo", "run", "check", "watch", "fetch", "backfill", "backtest", "book", "calibrate"),
    *("report", "simulate", "replay", "streams", "series", "export", "backup", "compile"),
)


class _Parser(argparse.ArgumentParser):
    """Refuses in one line, with a suggestion."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag like it is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # Looked for first, or a mistyped required flag would only be reported as missing.
        flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for word in args or ():
            if word == "--" or (self._subparsers and not word.startswith("-")):
                break
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in flags:
                self.error(f"unknown flag {quoted(flag)}; {suggestion(flag, flags)}")
        return super().parse_known_args(args, namespace)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="streamvol",
        description="Estimate and forecast volatility, bar by bar, beside a market feed.",
        epilog="example:\n  streamvol demo\n\nEach command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"streamvol {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"streamvol.cli.{name}")
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog=f"example:\n  {module.EXAMPLE}",
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A symbol may be in any script.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if words and not words[0].startswith("-") and words[0] not in COMMANDS:
            raise InputError(
                f"unknown command {quoted(words[0])}; {suggestion(words[0], COMMANDS)}"
            )
        if not words:
            build_parser().print_help(sys.stderr)
            return 2
        args = build_parser().parse_args(words)
        with interruptible():
            args.run(args)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), 2)
    except (StreamvolError, ImportError) as error:  # The second is a broken install.
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 128 + signal.SIGINT)
    except BrokenPipeError:
        # The reader has all it wants. Python would complain again as it flushed at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}", 1)
    except MemoryError:
        return _fail("out of memory", 1)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"streamvol: {printable(message)}", file=sys.stderr)
    return status

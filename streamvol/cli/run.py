"""`streamvol run`."""

import gc
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from streamvol.cli.daemon_flags import add_daemon_arguments, plan_from, settings_from
from streamvol.common.errors import InputError
lazy from streamvol.service.settings.tables import Settings

SUMMARY = "Run the daemon: bars in, estimates and forecasts out."
EXAMPLE = "streamvol run --source mqtt://localhost --sink mqtt://localhost --state state"


def add_arguments(parser: ArgumentParser) -> None:
    add_daemon_arguments(parser)
    parser.add_argument(
        "--rebuild", action="store_true", help="recompute the state from the bars in its archive"
    )


def run(args: Namespace) -> None:
    exit_quietly_on_signals()

    with _no_collections():
        import asyncio

        from streamvol.service.daemon import Daemon
        from streamvol.service.process.logs import configure_logging

    resolved = plan_from(args)
    configure_logging(resolved.settings.log)
    daemon = Daemon(resolved, args.rebuild, read_settings=partial(_read_again, args))
    asyncio.run(daemon.run_until_signalled())


@contextmanager
def _no_collections() -> Iterator[None]:
    """Imports leave next to no garbage, and looking for it would add a tenth to their time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _read_again(args: Namespace) -> Settings:
    """A pipe would seem empty the second time, or never answer."""
    if args.config and Path(args.config).exists() and not Path(args.config).is_file():
        raise InputError(f"{args.config}: is not a plain file, so it cannot be read again")
    return settings_from(args)


def exit_quietly_on_signals() -> None:
    """Until the daemon takes the signals over, it has nothing to drain. SIGHUP waits for it."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))

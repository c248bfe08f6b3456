"""`streamvol run`."""

import signal
import sys
from argparse import ArgumentParser, Namespace

from streamvol.cli.daemon_flags import add_daemon_arguments, plan_from

SUMMARY = "Run the daemon: bars in, estimates and forecasts out."
EXAMPLE = "streamvol run --source mqtt://localhost --sink mqtt://localhost --state state"


def add_arguments(parser: ArgumentParser) -> None:
    add_daemon_arguments(parser)
    parser.add_argument(
        "--rebuild", action="store_true", help="recompute the state from the bars in its archive"
    )


def run(args: Namespace) -> None:
    exit_quietly_on_signals()

    import asyncio

    from streamvol.service.daemon import Daemon
    from streamvol.service.process.logs import configure_logging

    resolved = plan_from(args)
    configure_logging(resolved.settings.log)
    asyncio.run(Daemon(resolved, args.rebuild).run_until_signalled())


def exit_quietly_on_signals() -> None:
    """Until the daemon takes the signals over, it has nothing to drain."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))

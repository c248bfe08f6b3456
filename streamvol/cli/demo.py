"""`streamvol demo`."""

from argparse import ArgumentParser, Namespace
lazy import asyncio

from streamvol.cli.run import exit_quietly_on_signals
lazy from streamvol.service.demo.stage import Demo
lazy from streamvol.service.process.logs import configure_logging
lazy from streamvol.service.settings.tables import Settings

SUMMARY = "Run the daemon and its dashboard on a built-in simulated feed."
EXAMPLE = "streamvol demo"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="dashboard, API and metrics (default: 127.0.0.1:8750)"
    )


def run(args: Namespace) -> None:
    exit_quietly_on_signals()

    settings = Settings() if args.listen is None else Settings(listen=args.listen)

    configure_logging(settings.log)
    asyncio.run(Demo(settings).run_until_signalled())

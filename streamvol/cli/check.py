"""`streamvol check`."""

import sys
from argparse import ArgumentParser, Namespace

from streamvol.cli.daemon_flags import add_daemon_arguments, plan_from

SUMMARY = "Validate settings and print them as resolved, with secrets masked."
EXAMPLE = "streamvol check --config config/mqtt.toml"


def add_arguments(parser: ArgumentParser) -> None:
    add_daemon_arguments(parser)


def run(args: Namespace) -> None:
    import tomli_w

    from streamvol.service.settings.warnings import calendar_warning, shared_series_warnings

    resolved = plan_from(args)
    print(tomli_w.dumps(resolved.as_tables()), end="")
    warnings = shared_series_warnings(resolved.settings.sources)
    for warning in filter(None, [*warnings, calendar_warning(resolved.options.calendar)]):
        print(f"streamvol: warning: {warning}", file=sys.stderr)

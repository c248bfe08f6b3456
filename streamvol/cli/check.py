"""`streamvol check`."""

import sys
from argparse import ArgumentParser, Namespace

lazy import tomli_w

from streamvol.cli.daemon_flags import add_daemon_arguments, plan_from
lazy from streamvol.common.text import quoted
lazy from streamvol.service.settings.warnings import (
    calendar_warning,
    shared_series_warnings,
    stock_day_warnings,
)

SUMMARY = "Validate settings and print them as resolved, with secrets masked."
EXAMPLE = "streamvol check --config config/mqtt.toml"


def add_arguments(parser: ArgumentParser) -> None:
    add_daemon_arguments(parser)


def run(args: Namespace) -> None:
    resolved = plan_from(args)
    print(tomli_w.dumps(resolved.as_tables()), end="")
    if resolved.options.series:
        print()
        for symbol, place in resolved.tables_of_symbols().items():
            table = "[estimation] alone" if place is None else f"series[{place}]"
            print(f"# {quoted(symbol)} gets {table}")
    warnings = shared_series_warnings(resolved.settings.sources)
    warnings += stock_day_warnings(resolved.settings.sources, resolved.options)
    calendars = dict.fromkeys(each.calendar for each in resolved.options.variants)
    for warning in filter(None, [*warnings, *map(calendar_warning, calendars)]):
        print(f"streamvol: warning: {warning}", file=sys.stderr)

"""The flags that decide the numbers, shared by the commands."""

from argparse import ArgumentParser, Namespace
from typing import Any

from streamvol.engine.options.declared import OPTIONS
lazy from streamvol.engine.options.options import Options
lazy from streamvol.files.estimation import resolve_options


def add_estimation_arguments(parser: ArgumentParser, *names: str) -> None:
    """Add the named flags, or all of them."""
    group = parser.add_argument_group("estimation")
    for name in names or OPTIONS:
        flag, option = "--" + name.replace("_", "-"), OPTIONS[name]
        defaults = option.default if isinstance(option.default, tuple) else [option.default]
        text = option.help.format(",".join(map(str, defaults)))
        if option.kind is bool:
            group.add_argument(flag, action="store_const", const=True, help=text)
        else:
            kind = option.kind if option.kind in (int, float) else str
            group.add_argument(flag, type=kind, metavar=option.metavar, help=text)


def given_options(args: Namespace) -> dict[str, Any]:
    return {name: value for name in OPTIONS if (value := getattr(args, name, None)) is not None}


def options_from(args: Namespace) -> Options:
    return resolve_options(**given_options(args))

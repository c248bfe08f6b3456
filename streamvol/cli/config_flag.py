"""`--config` for the commands that borrow a daemon's settings. Their own flags override it."""

from argparse import Namespace
from pathlib import Path

from streamvol.cli.estimation import given_options, options_from
from streamvol.cli.reading import read_options_from
from streamvol.common.errors import InputError
lazy from streamvol.engine.options.options import Options
lazy from streamvol.files.options import ReadOptions
lazy from streamvol.service.settings.tables import Settings, load_settings


def borrowed_settings(args: Namespace) -> Settings:
    """Read `--config`, under whichever flags of estimation and reading the command has."""
    overrides = {"estimation": given_options(args), "reading": given_reading(args)}
    return load_settings(args.config, overrides, {})


def given_reading(args: Namespace) -> dict[str, object]:
    names = ReadOptions.__struct_fields__
    return {name: value for name in names if (value := getattr(args, name, None))}


def reading_and_options(args: Namespace) -> tuple[ReadOptions, Options]:
    reading = read_options_from(args)
    if args.config is None:
        options = options_from(args)
    else:
        settings = borrowed_settings(args)
        reading, options = settings.reading, settings.options()
    return reading.under(options), options


def state_folder(args: Namespace, settings: Settings | None) -> Path:
    if args.state is not None:
        return Path(args.state)
    if settings is None:
        raise InputError("give --state DIR, or --config FILE with the daemon's settings")
    if settings.state is None:
        raise InputError(f"{args.config} names no state folder; give --state DIR")
    return Path(settings.state)

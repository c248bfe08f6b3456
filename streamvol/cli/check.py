"""`streamvol check`."""

from argparse import ArgumentParser, Namespace

from streamvol.cli.daemon_flags import add_daemon_arguments, plan_from

SUMMARY = "Validate settings and print them as resolved, with secrets masked."
EXAMPLE = "streamvol check --config config/mqtt.toml"


def add_arguments(parser: ArgumentParser) -> None:
    add_daemon_arguments(parser)


def run(args: Namespace) -> None:
    import tomli_w

    print(tomli_w.dumps(plan_from(args).as_tables()), end="")

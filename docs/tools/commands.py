"""The reference of commands, from their parsers."""

import argparse

from docs.tools.markdown import code_list, sentence, table
from streamvol.cli.main import build_parser

INTRODUCTION = """\
Each command prints the same with `--help`. Progress and logs go to standard error. The exit status
is 0 on success, 2 for wrong usage, settings or input, and 1 otherwise. SIGINT and SIGTERM stop the
daemon cleanly with 0, and any other command with 130."""

# The groups of flags that several commands share, and where each is described.
SHARED = {
    "estimation": "settings.md#estimation",
    "reading prices": "#reading-prices",
    "reading positions": "#reading-positions",
}


def sections():
    commands = dict(_commands(build_parser()))
    yield "# Commands"
    yield INTRODUCTION
    for name, command in commands.items():
        yield f"## `{name}`"
        yield from _described(command, whole=commands["book"])
    for title in ("reading prices", "reading positions"):
        group = _groups(commands["book"])[title]
        yield f"## {title.capitalize()}"
        yield group.description
        yield _flags(group._group_actions)


def _commands(parser, *path):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield " ".join([*path, name]), command
                yield from _commands(command, *path, name)


def _groups(command):
    return {group.title: group for group in command._action_groups if group._group_actions}


def _described(command, whole):
    """Describe a command's own flags. `whole` is one that takes every shared flag."""
    if command.description:
        yield sentence(command.description)
    if command.epilog:
        examples = [line.strip() for line in command.epilog.splitlines()[1:]]
        yield "\n".join(["```sh", *examples, "```"])
    actions = {title: group._group_actions for title, group in _groups(command).items()}
    yield _flags(each for title in actions if title not in SHARED for each in actions[title])
    for title in filter(actions.get, SHARED):
        link = f"[{title}]({SHARED[title]})"
        if len(actions[title]) == len(_groups(whole)[title]._group_actions):
            yield f"It takes the flags for {link}."
        else:
            flags = code_list(action.option_strings[0] for action in actions[title])
            yield f"Of the flags for {link}, it takes {flags}."


def _flags(actions):
    rows = [
        (f"`{_usage(action)}`", action.help % vars(action))
        for action in actions
        if action.help not in (None, argparse.SUPPRESS) and action.dest != "help"
    ]
    return rows and table(("Argument", "Meaning"), rows)


def _usage(action):
    value = action.metavar or "|".join(action.choices or [action.dest.upper()])
    return " ".join([*action.option_strings, *([] if action.nargs == 0 else [value])])

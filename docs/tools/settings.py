"""The reference of settings, from the tables' fields and docstrings."""

import json

import msgspec

from docs.tools.markdown import code_list, docstring_parts, entries, sentence, table
from streamvol.bus.settings import tables as links
from streamvol.bus.settings.history import HistorySettings
from streamvol.engine.options.declared import OPTIONS, PER_SERIES
from streamvol.files.options import ReadOptions
from streamvol.service.settings import tables as daemon
from streamvol.service.settings.books import BookSettings

INTRODUCTION = """\
Give the daemon flags, a TOML file of up to 16 MiB, or both. `streamvol check` takes the same
arguments as `run`, and prints the settings with presets and defaults filled in and secrets masked.
[everything.toml](../../config/everything.toml) shows every key.

A flag overrides its key, and `--source`, `--sink` and `--history` replace the file's whole list.
`--symbol`, `--interval` and `--timezone` apply to every source of bars and to the history files. An
unknown key or a bad value is refused by name. Relative paths start from the working directory. Most
keys can be [reloaded](../guides/managing.md#reloading-the-settings), and a *secret* can be
[kept out of the file](../guides/feeds.md#secrets-and-tls)."""

TABLES = {
    "The daemon": daemon.Settings,
    "`[estimation]`": daemon.EstimationSettings,
    "`[[series]]`": daemon.SeriesSettings,
    "`[[books]]`": BookSettings,
    "`[reading]`": ReadOptions,
    "`[http]`": daemon.HttpSettings,
    "`[archive]`": daemon.ArchiveSettings,
    "`[limits]`": daemon.Limits,
    "`[log]`": daemon.LogSettings,
    "Sources and sinks": links.LinkSettings,
    "`tls`": links.TlsSettings,
    "`[[sinks]]`": links.SinkSettings,
    "`[[sources]]`": links.SourceSettings,
    "A source's `format`": links.FormatSettings,
    "A source's `steps`": links.Step,
    "A source's `history`": HistorySettings,
}


def sections():
    yield "# Settings"
    yield INTRODUCTION
    for title, kind in TABLES.items():
        yield f"## {title}"
        yield from _described(kind)


def _described(kind):
    if kind is ReadOptions:
        yield "How to read the history files. The keys are [the flags](commands.md#reading-prices):"
        yield f"{code_list(kind.__struct_fields__)}."
        return
    for heading, text in docstring_parts(kind):
        yield table(("Key", "Meaning"), _keys(kind, text)) if heading else text
    if kind is daemon.EstimationSettings:
        yield table(("Key", "Value", "Meaning"), map(_option, OPTIONS))
    if kind is daemon.SeriesSettings:
        yield f"It may set {code_list(PER_SERIES)}."


def _keys(kind, attributes):
    defaults = {field.name: field.default for field in msgspec.structs.fields(kind)}
    for names, meaning in entries(attributes):
        if (default := defaults[names[0]]) not in (None, msgspec.NODEFAULT):
            meaning += f" The default is `{json.dumps(default).removesuffix('.0')}`."
        yield code_list(names), meaning


def _option(name):
    option = OPTIONS[name]
    several = isinstance(option.default, tuple)
    default = ",".join(map(str, option.default)) if several else option.default
    return f"`{name}`", f"`{option.metavar or 'true|false'}`", sentence(option.help.format(default))

"""The reference of the Python interface, from its signatures and docstrings."""

import inspect
import textwrap

import streamvol
from docs.tools.markdown import code_list, docstring_parts, entries, table

INTRODUCTION = """\
Only these names, and `__version__`, are public. Every module below the package is internal.
[From Python](../guides/python.md) shows them at work."""


def sections():
    yield "# Python interface"
    yield INTRODUCTION
    public = {name: getattr(streamvol, name) for name in streamvol.__all__ if name[0] != "_"}
    for name in sorted(public, key=lambda name: (name[0].isupper(), name.endswith("Error"), name)):
        yield f"## `{name}`"
        yield from _described(name, public[name])
        members = vars(public[name]) if inspect.isclass(public[name]) else {}
        for method, function in members.items():
            if inspect.isfunction(function) and method[0] != "_":
                yield f"### `{name}.{method}`"
                yield from _described(method, function)


def _described(name, thing):
    parts = list(docstring_parts(thing))
    if inspect.isfunction(thing) or "Args" in dict(parts):
        yield f"```python\n{_call(name, thing)}\n```"
    for heading, text in parts:
        if heading is None:
            yield text
        elif heading in ("Args", "Attributes", "Raises"):
            rows = [(code_list(names), meaning) for names, meaning in entries(text)]
            yield table((heading.replace("Args", "Arguments"), "Meaning"), rows)
        elif heading.startswith("Example"):
            yield f"{heading}:\n\n```pycon\n{text}\n```"
        else:
            yield f"**{heading}:** {text}"


def _call(name, thing):
    """Write the signature without its types, which name internal modules."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name not in ("self", "unknown")
    ]
    return textwrap.fill(f"{name}{inspect.Signature(parameters)}", 80, subsequent_indent="    ")

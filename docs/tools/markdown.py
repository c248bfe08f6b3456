"""Turn docstrings and help texts into Markdown."""

import inspect
import re
import textwrap


def table(headings, rows):
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in [headings, *rows]]
    head, *body = (f"| {line} |" for line in lines)
    return "\n".join([head, "|---" * len(headings) + "|", *body])


def code_list(names):
    return ", ".join(f"`{name}`" for name in names)


def sentence(help_text):
    return f"{help_text[0].upper()}{help_text[1:].removesuffix('.')}."


def docstring_parts(documented):
    """Give each part's heading, such as "Args", and its text. Plain paragraphs have no heading."""
    for part in re.split(r"\n\n(?=\S)", inspect.getdoc(documented) or ""):
        if found := re.fullmatch(r"(\S.*):\n(    (?s:.*))", part):
            yield found[1], textwrap.dedent(found[2])
        else:
            yield None, part


def entries(text):
    """Read lines like `open, close: The prices.` as names and their meaning."""
    for entry in re.split(r"\n(?=\S)", text):
        names, meaning = " ".join(entry.split()).split(": ", 1)
        yield names.split(", "), meaning

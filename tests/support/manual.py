"""The manual's pages, and a reader who follows one from top to bottom."""

import io
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from docs.tools.reference import WRITERS
from streamvol.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
GENERATED = [f"docs/reference/{name}" for name in WRITERS]

# A progress bar up to where it is erased, and a series' age.
_VARYING = r"(?s)\x1b\[\?25l.*?\x1b\[1A\x1b\[2K| +(age|\d+d)(?=\n)"


class _Terminal(io.StringIO):
    def isatty(self):
        return True


def blocks(page):
    """Give each fenced block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def blocks_in(language, page):
    return [text for kind, text in blocks(page) if kind == language]


def commands(page):
    """Give the arguments of each `streamvol` command in the page's `sh` blocks."""
    script = "".join(blocks_in("sh", page)).replace("\\\n", " ")
    lines = re.findall(r"(?:^ *|bin/)streamvol ([a-z][^|>\n]*)", script, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def follow(page):
    """Run the page's transcripts and Python in order. Give what each printed, and what is shown.

    Python shows its output in a `text` block after it. With none, it needs a running daemon.
    """
    names, found = {}, blocks(page)
    for (kind, text), (next_kind, next_text) in zip(found, [*found[1:], ("", "")], strict=False):
        if kind == "console":
            for line, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
                yield _run(shlex.split(line), shown), shown
        elif kind == "python" and next_kind == "text":
            with redirect_stdout(io.StringIO()) as printed:
                exec(text, names)
            yield printed.getvalue(), next_text


def is_shown(printed, shown):
    """Say whether all that was printed is shown. A line of `...` stands for any lines."""
    printed, shown = (re.sub(_VARYING, "", text) for text in (printed, shown))
    pieces = re.split(r"^\.\.\.\n", shown, flags=re.MULTILINE)
    return bool(re.fullmatch(r"(?:.*\n)*".join(map(re.escape, pieces)), printed))


def _run(words, shown):
    program, *arguments = words
    if program == "cat":  # The reader makes the file that is shown.
        Path(arguments[0]).write_text(shown)
        return shown
    if program == "python":
        return subprocess.check_output([sys.executable, *arguments], text=True)
    assert program == "streamvol"
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(_Terminal()) as err:
        status = main(arguments)
    assert bool(status) == shown.startswith("streamvol: "), err.getvalue()
    return err.getvalue() + out.getvalue()

"""Write the reference pages that come from the code: python -m docs.tools.reference"""

from pathlib import Path

from docs.tools import commands, metrics, python_api, settings

FOLDER = Path(__file__).parents[1] / "reference"
WRITERS = {
    "commands.md": commands.sections,
    "settings.md": settings.sections,
    "python.md": python_api.sections,
    "metrics.md": metrics.sections,
}


def generated(name):
    notice = "<!-- `make docs` writes this page from the code, so edit that instead. -->"
    return "\n\n".join([notice, *filter(None, WRITERS[name]())]) + "\n"


if __name__ == "__main__":
    for name in WRITERS:
        (FOLDER / name).write_text(generated(name))

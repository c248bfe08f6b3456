"""Sphinx's settings. The site is the README and the pages that it lists, and needs no network."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

from streamvol import __version__

project = "streamvol"
release = __version__
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "benchmarks/README.md"]
exclude_patterns = [".*", "site"]

extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn a flag's two hyphens into a dash.

html_theme = "furo"
html_title = f"streamvol {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def add_navigation(app, name, source):
    """Make the sidebar from the README's table of pages, which has a row for each group."""
    if name == root_doc:
        for group, links in re.findall(r"^\| (\w+) \| (\[.*)", source[0], re.MULTILINE):
            pages = "\n".join(re.findall(r"\]\((.*?)\.md\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {group}\n\n{pages}\n```\n"


def write_equation(writer, node):
    """Write MathML, which browsers typeset with no script."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)

"""Sphinx's settings. The site's pages are the Markdown files where they lie, and the reference."""

import re

import consensus

project = "consensus"
release = consensus.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "graphs/README.md", "docs/*.md", "docs/site/*.rst"]
html_theme = "furo"
html_title = f"consensus {release}"
myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"

PARTS = {
    "Tutorial": "tutorial",
    "Guides": "choosing cluster studies topologies couplings interior-point networks changing solver "
    "carrying-on learning own-method linear",
    "Reference": "api site/reference cli formats checkpoints method benchmarks paper",
    "Development": "architecture ../CONTRIBUTING ../graphs/README",
}
#: How a docstring begins a line about one or several arguments.
ARGUMENT = re.compile(r"(\w+(?:, \w+)*): (.*)")


def add_navigation(app, name, source):
    """The README stays plain Markdown, so its table of contents is added here."""
    for caption, pages in PARTS.items() if name == root_doc else ():
        listed = "\n".join(f"docs/{page}" for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{listed}\n```\n"


def escaped(line):
    """Keep the signs of a formula from being read as markup."""
    parts = line.split("`")
    parts[::2] = (re.sub(r"([*|]|_\b)", r"\\\1", part) for part in parts[::2])
    return "`".join(parts)


def as_restructured_text(app, what, name, found, options, lines):
    """Docstrings are written for `help()`: prose, a line for each argument, and examples."""
    paragraphs = []
    for paragraph in filter(None, re.split(r"\n\s*\n", "\n".join(lines).strip())):
        if paragraph.lstrip().startswith(">>>"):
            paragraphs.append(paragraph.strip())
            continue
        entries = [""]
        for line in map(str.strip, paragraph.splitlines()):
            if argument := ARGUMENT.fullmatch(line):
                entries.append(f"- `{argument[1]}`: {escaped(argument[2])}")
            else:
                entries[-1] += " " + escaped(line)
        paragraphs += [entry.strip() for entry in entries if entry]
    lines[:] = [*"\n\n".join(paragraphs).splitlines(), ""]


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", as_restructured_text)

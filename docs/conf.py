"""Builds the manual as a site: ``sphinx-build -W docs build/site``."""

import re
from importlib import import_module
from pathlib import Path

from relax_bluesky import __version__

project = html_title = "relax-bluesky"
copyright = "the relax-bluesky developers"
release = __version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
smartquotes = False  # -- is a signal, or the start of an option
default_role = "code"
myst_heading_anchors = 4
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "remove"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"


def add_public_names(app, page, source):
    """The API page lists the names in the table of reference.md, which is their one home."""
    if page != "api":
        return
    table = Path(app.srcdir, "reference.md").read_text(encoding="utf-8")
    modules = {}
    for module, names in re.findall(r"^\| `(relax_bluesky[\w.]*)` \| (.*?) \|", table, re.M):
        modules.setdefault(module, []).extend(re.findall(r"`(\w+)`", names))
    for module, names in modules.items():
        source[0] += f"\n{module}\n{'-' * len(module)}\n"
        for name in names:
            if isinstance(getattr(import_module(module), name), type):
                source[0] += f"\n.. autoclass:: {module}.{name}\n   :members:\n"
            else:
                source[0] += f"\n.. autofunction:: {module}.{name}\n"


def setup(app):
    app.connect("source-read", add_public_names)

"""Sphinx's settings for the manual. Formulas are plain Unicode, so that they read anywhere."""

import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import jax_ofdma

project = html_title = "jax_ofdma"
release = jax_ofdma.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quoted words are often values to type
toc_object_entries_show_parents = "hide"

default_role = "code"
highlight_language = "text"  # a block that names no language is a formula
autodoc_default_options = {
    "members": True,
    "exclude-members": "tree_flatten, tree_flatten_with_keys, tree_unflatten",
}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # array arguments are typed Any; the docstrings give their shapes
napoleon_use_param = False  # one entry may describe several arguments
napoleon_custom_sections = [("Attributes", "params_style")]


def escape_bars(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Keep reStructuredText from reading the magnitude |h| as a substitution."""
    lines[:] = [line.replace("|", r"\|") for line in lines]


def explain_status(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """List the status codes, each with its own message."""
    if obj is jax_ofdma.Status:
        lines += [f"- {code.value} `{code.name}`: {code.message}." for code in obj] + [""]


def shorten_defaults(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, signature: str, returns: str
) -> tuple[str, str]:
    """Leave out the taps of a default delay profile, which fill several lines."""
    return signature and re.sub(r"delays_ns=\(.*?fixed_db=None", "...", signature), returns


def skip_tuple_fields(
    app: Sphinx, what: str, name: str, obj: Any, skip: bool, options: Any
) -> bool | None:
    """A named tuple's fields are described under Attributes, and not by Python's stock text."""
    return True if str(obj.__doc__).startswith("Alias for field") else None


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """Make each public name that is set as code, on any page, a link to its description."""
    for code in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"(\w+)(\.\w+)?", code.astext())
        is_linked = isinstance(code.parent, nodes.reference | addnodes.pending_xref)
        if name and name[1] in jax_ofdma.__all__ and not is_linked:
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=f"jax_ofdma.{name[0]}"
            )
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-docstring", explain_status)
    app.connect("autodoc-process-signature", shorten_defaults)
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("doctree-read", link_public_names)

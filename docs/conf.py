"""Settings for the site, which `make docs` builds from these pages and the docstrings."""

import inspect
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref

import te_match
from te_match.results.result import Result

project = "te_match"
release = te_match.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
# The same anchors as a repository's viewer makes, so that one link serves both.
myst_heading_anchors = 4
# Indented blocks are formulas, and "--" is an option.
highlight_language = "none"
smartquotes = False
default_role = "code"

autosummary_ignore_module_all = False
autodoc_typehints = "none"
add_module_names = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"te_match {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

_PUBLIC = {
    name: f"{module.__name__}.{name}"
    for module in (te_match, te_match.inference, te_match.simulation, te_match.r)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def _link_public_names(_: Any, page: Any) -> None:
    """Make a public name in code type lead to its docstring, which plain Markdown cannot."""
    for code in list(page.findall(nodes.literal)):
        name = code.astext().split("(")[0].split(".")[-1]
        if name in _PUBLIC and isinstance(code.parent, nodes.paragraph):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=_PUBLIC[name])
            code.replace_self(link)
            link += code


def _hide_internal_arguments(_: Any, kind: str, name: str, value: Any, *rest: Any) -> Any:
    """Users are handed results, and never build them."""
    is_result = kind == "class" and issubclass(value, Result | te_match.inference.Inference)
    return ("", None) if is_result else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _hide_internal_arguments)
    app.connect("doctree-read", _link_public_names)

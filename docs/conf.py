"""The settings of the Sphinx site that `make docs` builds."""

import inspect

import torchsketch

project = "torchsketch"
release = torchsketch.__version__
html_title = f"{project} {release}"
html_theme = "furo"
html_show_copyright = False

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # A' is an adjoint, and --out a flag.

templates_path = ["_templates"]
default_role = "py:obj"
# A docstring's types have the shapes, which the annotations lack.
autodoc_typehints = "none"
numpydoc_show_class_members = False
autosummary_ignore_module_all = False
autosummary_context = {
    # What is in two modules has its page in the top one.
    "at_top": [x for x in torchsketch.sketch.__all__ if x in torchsketch.__all__],
}
# These two would be one file where names ignore case.
autosummary_filename_map = {"torchsketch.Sketch": "torchsketch.Sketch-class"}


def _without_private_constructors(app, what, name, thing, options, signature, result):
    """A class that documents no parameters is a result, which users never construct."""
    if signature and what == "class" and "Parameters\n" not in inspect.getdoc(thing):
        return "", None
    return None


def _is_hidden(app, what, name, member, skip, options):
    """Fields stand under Attributes already, and torch.nn.Module documents its own hooks."""
    is_hook = name in ("extra_repr", "get_extra_state", "set_extra_state", "reset_parameters")
    return skip or is_hook or type(member).__name__ == "_tuplegetter"


def setup(app):
    app.connect("autodoc-process-signature", _without_private_constructors)
    app.connect("autodoc-skip-member", _is_hidden)

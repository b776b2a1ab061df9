"""Sphinx's settings for the manual. ``make docs`` builds it from the top of the checkout."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from saeme_pymc.version import __version__

project, release = "saeme-pymc", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.md", "CONTRIBUTING.md", "docs/**", "models/**", "notebooks/**"]
exclude_patterns = ["**/.*", "**/__pycache__"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks are stored with their outputs

autodoc_default_options = {"members": True}
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = [("Attributes", "params_style")]  # which may share a description
napoleon_use_rtype = False
napoleon_use_param = False  # or arguments that share a description would each repeat it

html_theme, html_title = "furo", project
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def _mathml(latex: str, display: str) -> str:
    """The converter takes \\sim for a letter, which gets no space around it."""
    return convert(latex, display=display).replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    """Each line of an alignment stands alone, so that a phone need not scroll to find it."""
    latex = re.sub(r"\\(begin|end)\{(align\*?|aligned|gathered)\}", "", node.astext())
    lines = [latex] if r"\begin" in latex else latex.replace("&", "").split(r"\\")
    for line in filter(str.strip, lines):
        writer.body.append(f'<div class="equation">{_mathml(line, "block")}</div>')
    raise nodes.SkipNode


def _skip_bare_fields(
    app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object
) -> bool:
    """A named tuple's fields are described with their class, and have only a stock docstring."""
    return skip or (member.__doc__ or "").startswith("Alias for field number")


def setup(app: Sphinx) -> None:
    """Browsers typeset MathML themselves, so the site fetches no script and no font."""
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.connect("autodoc-skip-member", _skip_bare_fields)

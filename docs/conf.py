"""The site that `make docs` builds. It loads nothing from the network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import torchbh

project, release = "torchbh", torchbh.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_math_renderer = "furo", f"torchbh {release}", "mathml"
html_show_copyright = html_copy_source = smartquotes = False
html_show_search_summary = False  # a browser may not fetch them from a disk
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3

default_role = "code"  # docstrings put code between single backticks, as Markdown does
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar, napoleon_use_param = True, False
toc_object_entries_show_parents = "hide"


def typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which browsers set without a script."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def show_scripts(_: Sphinx, page: str, source: list[str]) -> None:
    """In the gallery, each link to a script is followed by the script."""
    if page == "gallery":
        link = re.compile(r"^\[`\w+\.py`\]\((examples/\w+\.py)\)$", re.MULTILINE)
        folded = (
            "<details><summary>The script</summary>\n\n```{literalinclude} \\1\n```\n\n</details>"
        )
        source[0] = link.sub(f"\\g<0>\n\n{folded}", source[0])


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", show_scripts)

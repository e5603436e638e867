"""How Sphinx builds the manual: `make docs`. The site loads nothing from another host."""

import sys
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import modemix

sys.path.insert(0, str(Path(__file__).with_name("_site")))
from references import filled_in

project = "modemix"
release = modemix.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["attrs_inline", "deflist", "dollarmath"]
myst_heading_anchors = 3
default_role = "code"
smartquotes = False

# The docstrings give shapes and units, which say more than the annotations.
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"modemix {release}"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False


def _fill_in(app, name, source):
    source[0] = filled_in(source[0])


def _formula(writer, node):
    """MathML, which browsers typeset with no script."""
    inline = isinstance(node, nodes.math)
    mathml = tex2mathml(node.astext(), as_block=not inline)
    writer.body.append(mathml if inline else f'<div class="formula">{mathml}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", _fill_in)
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))

"""How Sphinx builds the manual: `make docs`. The site loads nothing from another host."""

import re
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
html_show_search_summary = False  # a browser refuses to fetch it from a folder
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
_SYMBOL = re.compile(r"(?:(?<=\b[A-Za-z])|(?<=′))([_^])(ℓℓ′|ℓm|ℓ|bb′|b\b|interp)")


def _fill_in(app, name, source):
    source[0] = filled_in(source[0])


def _formula(writer, node):
    """MathML, which browsers typeset with no script."""
    inline = isinstance(node, nodes.math)
    mathml = tex2mathml(node.astext(), as_block=not inline)
    writer.body.append(mathml if inline else f'<div class="formula">{mathml}</div>')
    raise nodes.SkipNode


def _symbols(app, page, name):
    """Typeset J_bb′, C_ℓ and J^interp, which the pages and the docstrings write as plain text."""
    for text in list(page.findall(nodes.Text)):
        parts = _SYMBOL.split(text)
        if len(parts) == 1 or isinstance(
            text.parent, nodes.literal | nodes.FixedTextElement | nodes.math
        ):
            continue
        new = [nodes.Text(parts[0])]
        for mark, index, rest in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
            new += [
                (nodes.subscript if mark == "_" else nodes.superscript)("", index),
                nodes.Text(rest),
            ]
        text.parent.replace(text, new)


def setup(app):
    app.connect("doctree-resolved", _symbols)
    app.connect("source-read", _fill_in)
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))

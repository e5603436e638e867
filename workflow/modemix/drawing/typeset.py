"""The paper's symbols, which plain text spells as J_bb′ or J^interp, properly typeset."""

import re

from markupsafe import Markup, escape
from matplotlib.figure import Figure

_SYMBOL = re.compile(r"(?<![\w$\\])([A-Za-zδ])(_(?:bb′|ℓℓ′|ℓ|b)(?![A-Za-z_]))?(\^interp)?(²)?")
_LATEX = str.maketrans({"ℓ": r"\ell ", "′": "'", "δ": r"\delta "})


def _replaced(text: str, whole: str, below: str, above: str, table: dict[int, str]) -> str:
    def symbol(match: re.Match[str]) -> str:
        letter, subscript, superscript, square = match.groups("")
        if not subscript and not superscript:
            return match[0]
        raised = "interp" * bool(superscript) + "2" * bool(square)
        scripts = below.format(subscript[1:].translate(table)) * bool(subscript)
        return whole.format(letter.translate(table), scripts + above.format(raised) * bool(raised))

    return _SYMBOL.sub(symbol, text)


def as_html(text: object) -> Markup:
    """Any text, escaped, with its symbols typeset."""
    return Markup(_replaced(str(escape(text)), "<i>{}</i>{}", "<sub>{}</sub>", "<sup>{}</sup>", {}))


def typeset_figure(figure: Figure) -> None:
    """Typeset the symbols in all of a figure's titles, labels and legends."""
    texts = list(figure.texts)
    for axis in figure.axes:
        legend = axis.get_legend()
        texts += [axis.title, axis.xaxis.label, axis.yaxis.label, *(legend.texts if legend else ())]
    for text in texts:
        text.set_text(_replaced(text.get_text(), "${}{}$", "_{{{}}}", r"^\mathrm{{{}}}", _LATEX))


def literal(text: str) -> str:
    """A user's text, safe from being read as mathematics in a figure."""
    return text.replace("$", r"\$")

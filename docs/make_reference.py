"""Write reference.md from the docstrings. Run `python docs/make_reference.py` after editing one."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import modemix
from modemix.transfer.matrix import TransferFunction

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """\
# API reference

<!-- Made from the docstrings by docs/make_reference.py. Edit those, and not this page. -->

These are the functions and classes of the `modemix` package. [Python and the command line](api.md)
shows them in use, and [Terms](terms.md) defines the words.

Shapes are in parentheses. "(6, ℓ from 0)" means a row for each spectrum and a column for each
multipole, from ℓ = 0. The rows are in the order of `modemix.SPECTRA`: TT, EE, BB, TE, EB, TB.
"""
#: The names under each heading. One that is exported and not listed here goes under "Other".
TOPICS = {
    "Transfer matrices": "measure read_matrix write_matrix TransferMatrix TransferFunction",
    "Solutions and bandpowers": "Solution read_bandpowers Bandpowers",
    "Binning": "Bins bin_matrix binning_error",
    "Spectra and maps": "lcdm dust read_theory read_spectra write_spectra read_map",
    "Pointing": "write_pointing Block Detectors import_toast import_toast_files",
    "Errors": "InputError ConvergenceError",
}


def public() -> dict[str, Any]:
    """The functions and classes that users meet, by name."""
    exported = {name: getattr(modemix, name) for name in modemix.__all__}
    found = {name: thing for name, thing in exported.items() if callable(thing)}
    return found | {"TransferFunction": TransferFunction}


def members(owner: Any) -> dict[str, Any]:
    """The public methods and properties of a class, in the order of its source."""
    return {
        name: member
        for name, member in getattr(owner, "__dict__", {}).items()
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property))
    }


def parse(thing: Any) -> tuple[str, dict[str, str]]:
    """A NumPy-style docstring's opening text, and the text of each section by its title."""
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.M)
    return opening.strip(), dict(zip(rest[::2], rest[1::2], strict=True))


def entries(section: str) -> list[tuple[list[str], str]]:
    """The names in each entry of a section, and the entry's description on one line."""
    found = re.findall(r"^(\S.*)\n?((?: +.*\n?|\n)*)", section, re.M)
    return [(head.split(" : ")[0].split(", "), " ".join(text.split())) for head, text in found]


def _signature(name: str, thing: Any) -> str:
    """How to call it, without the types: the docstring says more than they do."""
    signature = inspect.signature(thing)
    given = [one for one in signature.parameters.values() if one.name != "self"]
    bare = [one.replace(annotation=one.empty) for one in given]
    return f"{name}{inspect.Signature(bare)}"


def _describe(name: str, thing: Any, level: int) -> Iterator[str]:
    opening, sections = parse(thing)
    yield f"{'#' * level} {name}"
    if inspect.isfunction(thing):
        yield f"`{_signature(name, thing)}`"
    yield opening
    for title, section in sections.items():
        yield f"**{title}**"
        listed = entries(section)
        if not all(text for _, text in listed):
            yield section.strip()
            continue
        items = (f"- `{'`, `'.join(names)}`: {text}" for names, text in listed)
        yield "\n".join(
            textwrap.fill(item, 100, subsequent_indent="  ", break_on_hyphens=False)
            for item in items
        )
    for member_name, member in members(thing).items():
        yield from _describe(f"{name}.{member_name}", member, level + 1)


def page() -> str:
    """The text of reference.md."""
    things, topics = public(), {title: names.split() for title, names in TOPICS.items()}
    if others := [name for name in things if not any(name in one for one in topics.values())]:
        topics["Other"] = others
    parts = [INTRODUCTION + "\n| Topic | Names |\n|---|---|"]
    for title, names in topics.items():
        links = ", ".join(f"[`{name}`](#{name.lower()})" for name in names)
        parts[0] += f"\n| {title} | {links} |"
        parts.append(f"## {title}")
        for name in names:
            parts += _describe(name, things[name], 3)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

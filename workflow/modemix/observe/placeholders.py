"""Placeholders such as {sky} in commands and file names. Other braces are plain text."""

import re
from collections.abc import Mapping, Sequence

from modemix.errors import InputError

_PLACEHOLDER = re.compile(r"\{(?P<literal>\{[^\W\d]\w*\})\}|\{(?P<name>[^\W\d]\w*)\}")


def find_placeholders(text: str, allowed: Sequence[str], key: str) -> set[str]:
    """The placeholders in the setting `key`, which must all be `allowed`."""
    names = {match["name"] for match in _PLACEHOLDER.finditer(text) if match["name"]}
    for name in sorted(names - set(allowed)):
        known = ", ".join(f"{{{each}}}" for each in allowed)
        raise InputError(
            f"{key}: {{{name}}} is not a placeholder. "
            f"Use one of {known}, or write {{{{{name}}}}} for the text itself."
        )
    return names


def fill(text: str, values: Mapping[str, object]) -> str:
    """Replace placeholders in one pass, so that braces in a value stay text."""
    return _PLACEHOLDER.sub(lambda match: match["literal"] or str(values[match["name"]]), text)

"""What this version offers to programs. Run this file, and keep what it prints with a release."""

import inspect
import json
import re
from pathlib import Path

from pydantic_core import to_jsonable_python
from running import sections

import modemix
from modemix.cli import parser


def _arguments(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (one.kind == one.KEYWORD_ONLY) + one.name + "=" * (one.default is not one.empty)
        for one in found
    ]


def names():
    """Each public name's arguments. `*` marks those that need their name, and `=` a default."""
    found = {}
    for name in modemix.__all__:
        found[name] = _arguments(value := getattr(modemix, name))
        if inspect.isclass(value) and not issubclass(value, Exception):
            members = [one for one in dir(value) if not one.startswith("_")]
            found |= {f"{name}.{one}": _arguments(getattr(value, one)) for one in members}
    return found


def flags():
    (commands,) = [one.choices for one in parser()._actions if isinstance(one.choices, dict)]
    return {
        name: [flag for action in command._actions for flag in action.option_strings]
        for name, command in commands.items()
    }


def keys():
    """For each section of the config, its keys and those of their defaults that are plain."""
    plain = (str, int, float, list, tuple)
    return {
        section.__name__: {
            key: to_jsonable_python(field.default) if isinstance(field.default, plain) else None
            for key, field in section.model_fields.items()
        }
        for section in sections()
    }


def rules():
    files = (Path(modemix.__file__).parents[1] / "rules").glob("*.smk")
    return sorted({one for path in files for one in re.findall(r"rule (\w+):", path.read_text())})


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags(), "keys": keys(), "rules": rules()}))

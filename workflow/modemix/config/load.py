"""From a file or a mapping to a `Config`, with errors that name the key."""

import re
from collections.abc import Iterable, Mapping
from itertools import permutations
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from modemix.config.schema import Config
from modemix.errors import InputError
from modemix.files.settings import parse_settings, read_settings
from modemix.settings import KeyProblem, closest


def explain(error: Mapping[str, Any]) -> str:
    path = [part for part in error["loc"] if not str(part).startswith("<")]
    cause, found = error.get("ctx", {}).get("error"), error["input"]
    if isinstance(cause, KeyProblem):
        path.append(cause.key)
    if cause:
        problem = str(cause)
    elif error["type"] == "missing":
        problem = "missing. Add it."
    elif error["type"] == "literal_error":
        choices = error["ctx"]["expected"].split("'")[1::2]
        problem = f"{found!r} is unknown. {closest(str(found), choices)}"
    elif error["type"] == "model_type":
        problem = f"it is {found!r}. Give keys and values, as the shipped config.yaml does."
    else:
        problem = f"it is {found!r}. {error['msg'].replace('Input', 'It')}."
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    return f"{key}: {problem}" if key else problem


def parse_config(
    settings: Mapping[str, Any],
    source: str | Path = "config",
    *,
    check_files: bool = True,
    check_bins: bool = True,
) -> Config:
    """Validate settings that came from the file `source`."""
    context = {"check_files": check_files, "beside": Path(source).parent}
    try:
        config = Config.model_validate(dict(settings), context=context)
        if check_bins:
            config.require_fitting_bins()
    except ValidationError as error:
        problems = dict.fromkeys(explain(detail) for detail in error.errors())
        raise InputError("\n".join(f"{source}: {problem}" for problem in problems)) from None
    except KeyProblem as error:
        raise InputError(f"{source}: {error.key}: {error}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return config


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes`, section by section. A section of another kind replaces the old one.

    So does a `geometry` replace an `nside`, and the other way round.
    """
    merged = dict(base)
    for key, other in permutations(("nside", "geometry")):
        if changes.get(key) is not None:
            merged.pop(other, None)
    for key, value in changes.items():
        old = merged.get(key)
        if isinstance(old, dict) and isinstance(value, dict) and value:
            same_kind = value.get("kind", old.get("kind")) == old.get("kind")
            value = overlay(old, value) if same_kind else value
        merged[key] = value
    return merged


def _read_value(key: str, text: str) -> Any:
    source, text = f"--config {key}", text.strip()
    # Snakemake drops the quotes around a whole section or list, and profiles rely on that.
    if quoted := re.fullmatch(r"""(['"])(\{.*\}|\[.*\])\1""", text, re.DOTALL):
        text = quoted[2]
    try:
        # The reader gives {} for a document that is only null, but None for such an item.
        return parse_settings(source, "- " + text.replace("\n", "\n  "))[0]
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError, KeyError, AttributeError):
        if not text.startswith(tuple("{[\"'")):
            return text
        raise InputError(
            f"{source}: {text} is not valid YAML. Check its brackets, quotes and commas, and put "
            "quotes around any text in it that holds { or [."
        ) from None


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    """The settings of `--config KEY=VALUE …`, with each value read as in a config file."""
    changes: dict[str, Any] = {}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        changes = overlay(changes, {key: _read_value(key, text)})
    return changes


def load_config(*paths: str | Path, changes: Mapping[str, Any] | None = None) -> Config:
    """Read config files, each over the one before, and then the `changes`."""
    settings: dict[str, Any] = {}
    for path in paths:
        settings = overlay(settings, read_settings(path))
    return parse_config(overlay(settings, changes or {}), paths[-1] if paths else "config")

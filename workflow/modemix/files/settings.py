"""Read a config file, without the surprises of YAML 1.1."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from modemix.errors import InputError
from modemix.files.limits import MAX_SETTINGS, MAX_SETTINGS_BYTES
from modemix.files.notes import note
from modemix.files.tables.text import read_text

_TAG = "tag:yaml.org,2002:"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}$")
_FLOAT = re.compile(
    rf"(?:[-+]?(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r"|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN))$"
)
_SEPARATING_SPACE = re.compile(
    r"(?<![ \xa0\t])[ \xa0\t]+(?=#|$)|^[ \xa0]*(?:-[ \xa0\t]+)?|(?<=[:,])[ \xa0\t]+", re.MULTILINE
)


class _Loader(yaml.SafeLoader):
    """Numbers are decimal, and dates and clock times are text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [pair for pair in pairs if pair[0].removeprefix(_TAG) in ("bool", "null", "merge")]
        for first, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


_Loader.add_implicit_resolver(_TAG + "int", _INTEGER, list("-+0123456789"))
_Loader.add_implicit_resolver(_TAG + "float", _FLOAT, list("-+.0123456789"))
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def read_settings(path: str | Path) -> dict[str, Any]:
    """The keys and values of a YAML or JSON file. An empty file has none."""
    # A code page cannot be known, so its characters become U+FFFD, which only comments may hold.
    text = read_text(path, limit=MAX_SETTINGS_BYTES, legacy="utf-8")
    try:
        settings = parse_settings(path, text)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}: {_explain(error, text)}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}: line {line} has a control character. Remove it.") from error
    except RecursionError as error:
        raise InputError(f"{path}: the settings nest too deeply. Flatten them.") from error
    except (ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{path}: a value does not fit its type ({error}). Correct it.") from error
    if not isinstance(settings, dict):
        raise InputError(
            f"{path}: this holds {'a list' if isinstance(settings, list) else 'a single value'}, "
            "not settings. Write lines such as `nside: 128`, with a space after the colon."
        )
    note.taken("%s: read %d settings", path, len(settings))
    return settings


def parse_settings(path: str | Path, text: str) -> Any:
    """The values of YAML or JSON text. `path` is what messages call it."""
    try:
        from_json = json.loads(text)
    except ValueError:
        # YAML does not take tabs, or the no-break spaces of pasted text, for white space.
        return _parse(path, _SEPARATING_SPACE.sub(lambda run: re.sub(r"\s", " ", run[0]), text))
    # JSON's own parser knows its escapes, but lets a repeated key pass.
    _parse(path, text.replace("\t", " "))
    return {} if from_json is None else from_json


def _parse(path: str | Path, text: str) -> Any:
    loader = _Loader(text)
    documents = []
    while loader.check_node():
        node = loader.get_node()
        if node is not None and node.tag != _TAG + "null":
            documents.append(node)
    if len(documents) > 1:
        raise InputError(
            f"{path}: a second YAML document starts at line {documents[1].start_mark.line + 1}. "
            "Remove the --- above it."
        )
    if not documents:
        return {}
    _check_nodes(path, documents[0])
    return loader.construct_document(documents[0])


def _check_nodes(path: str | Path, root: yaml.Node) -> None:
    """Walk the settings as they will be once aliases are expanded."""
    pending, count = [root], 1
    while pending:
        node = pending.pop()
        where = f"{path}: line {node.start_mark.line + 1}"
        children = []
        if isinstance(node, yaml.MappingNode):
            _check_keys(path, node)
            children = [child for pair in node.value for child in pair]
        elif isinstance(node, yaml.SequenceNode):
            children = node.value
        elif "\ufffd" in node.value:
            raise InputError(f"{where} has text in an unknown encoding. Save the file as UTF-8.")
        elif getattr(node, "style", None) is None and node.value.startswith(tuple("“‘„")):
            raise InputError(f'{where} has curly quotes in {node.value!r}. Use straight ones, ".')
        count += len(children)
        if count > MAX_SETTINGS:
            raise InputError(
                f"{path}: more than the limit of {MAX_SETTINGS} values once aliases are expanded. "
                "Use fewer."
            )
        pending += children


def _check_keys(path: str | Path, mapping: yaml.MappingNode) -> None:
    lines: dict[str, int] = {}
    for key, _ in mapping.value:
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(
                f"{path}: line {key.start_mark.line + 1} has a list or mapping for a key. "
                "Put quotes around a value that starts with { or [."
            )
        if key.value in lines:
            raise InputError(
                f"{path}: the key {key.value!r} is given twice, in line {lines[key.value]} "
                f"and line {key.start_mark.line + 1}. Keep one."
            )
        lines[key.value] = key.start_mark.line + 1


def _explain(error: yaml.MarkedYAMLError, text: str) -> str:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    problem = " ".join(str(error.problem).split())
    if "'\\t'" in problem:
        return f"line {line} has a tab, which YAML does not allow there. Use spaces."
    if "double-quoted" in str(error.context) and "escape" in problem:
        return f"line {line} has a backslash inside double quotes. Use single quotes, or /."
    start = error.context_mark.line + 1 if error.context_mark else line
    context = f", {error.context} from line {start}" if start != line else ""
    return (
        f"line {min(line, len(text.splitlines()))} is not valid YAML ({problem}{context}). "
        "Check the indentation, colons, brackets and quotes there."
    )

"""The references for the config, the API and the commands, as Markdown made from the code."""

import argparse
import ast
import inspect
import itertools
import re
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

import yaml
from pydantic.fields import FieldInfo

import modemix
from modemix.cli import parser
from modemix.config import Config
from modemix.estimate import ESTIMATORS
from modemix.estimate.interface import EstimatorKind
from modemix.observe import OBSERVERS
from modemix.observe.kind import ObserverKind
from modemix.observe.timestream.filters.base import Filter
from modemix.observe.timestream.filters.settings import FILTERS, Joint
from modemix.observe.timestream.filters.template_kinds import Fitted
from modemix.settings import Section
from modemix.transfer.aliased import Aliased
from modemix.transfer.matrix import TransferFunction

#: The sections that each base class stands for, by their kind's name.
KINDS: dict[type, dict[str, type[Section]]] = {
    ObserverKind: {name: OBSERVERS[name] for name in OBSERVERS.names},
    EstimatorKind: {name: ESTIMATORS[name] for name in ESTIMATORS.names},
    Filter: {name: FILTERS[name] for name in FILTERS.names} | {"joint": Joint},
    Fitted: {name: FILTERS[name] for name in FILTERS.names if issubclass(FILTERS[name], Fitted)},
}
#: The API's names under each heading. One that is exported and not listed goes under "Other".
TOPICS = {
    "Measuring": "measure analyze Matrices",
    "Transfer matrices": "TransferMatrix TransferFunction Aliased Solution read_matrix",
    "Bandpowers and fits": "Bandpowers NullTest fit Fit read_bandpowers",
    "Writing": "write_matrix write_bandpowers write_bandpower_folder write_likelihood",
    "SOOPERCOOL": "write_soopercool",
    "Binning": "Bins bin_matrix binning_error",
    "Spectra and maps": "lcdm dust read_theory read_spectra write_spectra read_map",
    "Pointing": "write_pointing Block Detectors import_toast import_toast_files import_sotodlib",
    "Errors": "InputError ConvergenceError",
}
_PLAIN = {bool: "true or false", int: "whole number", float: "number", str: "text"}
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


@cache
def _attribute_docstrings(owner: type) -> dict[str, str]:
    """Pydantic could collect these, but would then read the source at the start of every job."""
    (definition,) = ast.parse(inspect.getsource(owner)).body
    return {
        field.target.id: " ".join(after.value.value.split())
        for field, after in itertools.pairwise(definition.body)
        if isinstance(field, ast.AnnAssign)
        and isinstance(after, ast.Expr)
        and isinstance(after.value, ast.Constant)
    }


def keys(section: type[Section]) -> dict[str, str]:
    """Each key's description, which is empty if it has none. A kind's own is its class's."""
    owners = [one for one in section.__mro__ if issubclass(one, Section)]
    found = {
        key: next(filter(None, (_attribute_docstrings(one).get(key) for one in owners)), "")
        for key in section.model_fields
        if key != "kind"
    }
    return dict(sorted(found.items(), key=lambda item: _distance(section, item[0])))


def _distance(section: type[Section], key: str) -> int:
    """How many classes up a key is declared, so that a section's own keys come first."""
    declared = (key in inspect.get_annotations(one) for one in section.__mro__)
    return list(declared).index(True)


def _forms(annotation: Any) -> list[type]:
    """The sections that a key's value can be or hold."""
    if get_origin(annotation) is Annotated:
        return _forms(get_args(annotation)[0])
    if get_origin(annotation):
        return list(dict.fromkeys(one for part in get_args(annotation) for one in _forms(part)))
    return [annotation] if inspect.isclass(annotation) and issubclass(annotation, Section) else []


def headings() -> dict[str, list[type[Section]]]:
    """Every section that a config can hold, under the path of the key nearest the top."""
    found: dict[str, list[type[Section]]] = {"": [Config]}
    seen, waiting = {Config}, [("", Config)]
    for parent, section in waiting:
        for key, field in section.model_fields.items():
            path = f"{parent}.{key}".lstrip(".")
            for form in _forms(field.annotation):
                for kind, one in KINDS.get(form, {"": form}).items():
                    if one not in seen:
                        seen.add(one)
                        found.setdefault(f"{path}: {kind}" if kind else path, []).append(one)
                        waiting.append((path, one))
    order = ["", *Config.model_fields]
    return dict(sorted(found.items(), key=lambda item: order.index(re.split("[.:]", item[0])[0])))


def _label(heading: str) -> str:
    return "key-" + re.sub(r"\W+", "-", heading)


def _bounds(constraints: Any) -> Iterator[str]:
    for one in constraints:
        if isinstance(one, FieldInfo):
            yield from _bounds(one.metadata)
        for name, sign in _BOUNDS.items():
            if (limit := getattr(one, name, None)) is not None:
                yield f"{sign} {limit:,}"


def _type(annotation: Any, homes: dict[type, str], constraints: Any = ()) -> list[str]:
    """What a key takes, in words: one phrase for each alternative."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type(parts[0], homes, [*constraints, *parts[1:]])
    if origin is Literal:
        return [f"`{_yaml(one)}`" for one in parts]
    if origin is tuple:
        return [f"two {_type(parts[0], homes)[0]}s"]
    if origin in (list, dict):
        entries = " or ".join(_type(parts[-1], homes))
        return [f"list of ({entries})" if origin is list else f"names, each with ({entries})"]
    if origin:
        return list(dict.fromkeys(one for part in parts for one in _type(part, homes, constraints)))
    if annotation in KINDS:
        return [f"[`{name}`](#{_label(homes[one])})" for name, one in KINDS[annotation].items()]
    if annotation in homes:
        return [f"[section](#{_label(homes[annotation])})"]
    if annotation is type(None):
        return []
    bounds = " and ".join(_bounds(constraints))
    return [f"{_PLAIN.get(annotation, 'any value')} {bounds}".strip()]


def _plain(value: Any) -> Any:
    if isinstance(value, Section):
        given = {key: one for key, one in value if key in value.model_fields_set}
        return _plain(given.get("path", given or {key: one for key, one in value if one}))
    if isinstance(value, dict):
        return {key: _plain(one) for key, one in value.items()}
    return [_plain(one) for one in value] if isinstance(value, list | tuple) else value


def _yaml(value: Any) -> str:
    listed = [_plain(value)]
    return yaml.safe_dump(listed, default_flow_style=True, sort_keys=False, width=999)[1:-2]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "; required"
    default = field.get_default(call_default_factory=True)
    if field.validate_default and default is None and field.annotation in KINDS:
        default = next(iter(KINDS[field.annotation]))
    has_own_heading = isinstance(default, Section) and not default.model_fields_set
    return (
        "" if has_own_heading or default in (None, "", [], {}) else f"; default `{_yaml(default)}`"
    )


def config_reference() -> Iterator[str]:
    """Every key, with its type, default and description."""
    found = headings()
    homes = {section: heading for heading, sections in found.items() for section in sections}
    for heading, sections in found.items():
        level = "###" if "." in heading else "##"
        yield f"({_label(heading)})=\n{level} {heading}" if heading else "## The top level"
        shown: set[tuple[str, str]] = set()
        for section in sections:
            described = keys(section)
            yield inspect.cleandoc(section.__doc__ or "") if heading else ""
            if again := [f"`{key}`" for key, text in described.items() if (key, text) in shown]:
                yield f"It takes {', '.join(again)} as above."
            for key, text in described.items():
                if (key, text) not in shown:
                    field = section.model_fields[key]
                    takes = " or ".join(_type(field.annotation, homes, field.metadata))
                    yield f"**`{key}`** [{takes}{_default(field)}]{{.takes}}\n: {text}"
            shown |= described.items()


def public() -> dict[str, Any]:
    """The functions and classes that users meet, by name."""
    exported = {name: getattr(modemix, name) for name in modemix.__all__}
    found = {name: thing for name, thing in exported.items() if callable(thing)}
    return found | {"TransferFunction": TransferFunction, "Aliased": Aliased}


def api_reference() -> Iterator[str]:
    """Directives that have Sphinx describe every public name from its docstring."""
    left = public()
    for title, names in (TOPICS | {"Other": " ".join(left)}).items():
        if listed := {name: left.pop(name) for name in names.split() if name in left}:
            yield f"## {title}"
        for name, thing in listed.items():
            home = "modemix" if name in modemix.__all__ else thing.__module__
            what = "class" if inspect.isclass(thing) else "function"
            yield f"```{{eval-rst}}\n.. auto{what}:: {home}.{name}\n```"


def command_reference() -> Iterator[str]:
    """Every command, with its arguments as `--help` gives them."""
    (commands,) = (one for one in parser()._actions if isinstance(one.choices, dict))
    for summary in commands._choices_actions:
        command = commands.choices[summary.dest]
        formatter = argparse.HelpFormatter(command.prog, width=80)
        formatter.add_usage(None, command._actions[1:], command._mutually_exclusive_groups, "")
        yield f"## {summary.dest}"
        yield _sentence(command.description or summary.help)
        yield f"```text\n{formatter.format_help()}```"
        for action in command._actions[1:]:
            name = ", ".join(action.option_strings) or action.metavar or action.dest
            if action.help and action.help != argparse.SUPPRESS:
                yield f"`{name}`\n: {_sentence(formatter._expand_help(action))}"


def _sentence(text: str) -> str:
    escaped = re.sub(r"([<*])", r"\\\1", text.rstrip("."))
    return f"{escaped[0].upper()}{escaped[1:]}."


def filled_in(page: str) -> str:
    """A page, with a reference in place of each line `<!-- NAME -->` that names one."""
    references = {
        "config keys": config_reference,
        "functions and classes": api_reference,
        "commands": command_reference,
    }
    page = re.sub(r"^`make docs` lists .*\n\n(?=<!--)", "", page, flags=re.M)
    return re.sub(r"<!-- (.*) -->", lambda line: "\n\n".join(references[line[1]]()), page)

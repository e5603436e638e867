"""All that users call is described."""

import ast
import inspect
import re
import subprocess
import sys
from dataclasses import is_dataclass
from pathlib import Path

import pytest
import references

import modemix
from modemix.transfer.solve import solve

PUBLIC = references.public()
PUBLIC |= {
    f"{name}.{key}": member
    for name, thing in PUBLIC.items()
    if inspect.isclass(thing) and name != "Aliased"
    for key, member in vars(thing).items()
    if not key.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
}


def parsed(thing):
    """The opening of a NumPy-style docstring, and its sections by title."""
    opening, *rest = re.split(r"^([A-Z][\w ]+)\n-+\n", inspect.getdoc(thing) or "", flags=re.M)
    return opening, dict(zip(rest[::2], rest[1::2], strict=True))


def described(thing):
    sections = parsed(thing)[1]
    return {
        name.lstrip("*")
        for title in ("Parameters", "Other Parameters", "Attributes")
        for names in re.findall(r"^(\S.*)\n +\S", sections.get(title, ""), re.M)
        for name in names.split(", ")
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_result_is_described(name):
    thing = PUBLIC[name]
    opening, sections = parsed(thing)
    assert opening
    if not (inspect.isfunction(thing) or is_dataclass(thing)):
        return
    signature = inspect.signature(thing)
    parameters = signature.parameters.values()
    named = {one.name for one in parameters if one.kind != one.VAR_KEYWORD} - {"self"}
    if any(one.kind == one.VAR_KEYWORD for one in parameters):
        assert described(thing) > named, "its keyword options too"
    else:
        assert described(thing) == named
    if inspect.isfunction(thing) and signature.return_annotation is not None:
        assert "Returns" in sections


@pytest.mark.parametrize("method", ["solve", "solution"])
def test_a_matrix_describes_every_option_of_the_solver(method):
    options = set(inspect.signature(solve).parameters) - {"matrix"}
    assert described(getattr(modemix.TransferMatrix, method)) - {"options"} == options


def test_editors_see_the_names_that_python_loads():
    tree = ast.parse(Path(modemix.__file__).read_text())
    (block,) = [node for node in tree.body if isinstance(node, ast.If)]
    seen = {one.name: line.module for line in block.body for one in line.names}
    assert seen == {name: f"modemix.{home}" for name, home in modemix._HOMES.items()}
    assert set(modemix.__all__) == {*seen, "InputError", "ConvergenceError"}


def test_importing_modemix_loads_none_of_them():
    code = "import sys, modemix; print('numpy' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "False\n", done.stderr

"""The Python files that a user's code imports, found without running it.

Installed libraries are left out, and so is what is imported by a name that is computed.
"""

import ast
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from importlib.machinery import PathFinder, all_suffixes
from pathlib import Path

_OURS = Path(__file__).resolve().parents[1]


def module_files(name: str, folders: Sequence[str | Path]) -> list[Path]:
    """The code of a top-level module, or of a whole package, looked for in `folders` first."""
    spec = PathFinder.find_spec(name, [*map(str, folders), *sys.path])
    if spec is None:
        # An editable install may have a finder of its own.
        found = (finder.find_spec(name, None) for finder in sys.meta_path)
        spec = next(filter(None, found), None)
    if spec is None or not (spec.has_location or spec.submodule_search_locations):
        return []
    if not spec.submodule_search_locations:
        return [Path(str(spec.origin))]
    paths = (path for home in spec.submodule_search_locations for path in _code_in(Path(home)))
    return sorted(paths)


def _code_in(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir() if folder.is_dir() else ():
        if path.is_dir() and path.name.isidentifier() and path.name != "__pycache__":
            yield from _code_in(path)
        elif path.name.endswith(tuple(all_suffixes())) and path.name.split(".")[0].isidentifier():
            yield path


def _is_library(path: Path) -> bool:
    homes = {*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")}
    return any(path.resolve().is_relative_to(Path(str(home)).resolve()) for home in (*homes, _OURS))


def _imported_names(path: Path) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes()))) if path.suffix == ".py" else []
    except (SyntaxError, ValueError, OSError):
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module and not n.level]
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {"modemix"}


def with_imports(files: Sequence[Path], folders: Sequence[str | Path]) -> list[Path]:
    """`files`, and then all that they import, directly or not, from outside the libraries."""
    found, tried = list(files), set[str]()
    for path in found:
        for name in sorted(_imported_names(path) - tried):
            tried.add(name)
            if not _in_a_library(name, folders):
                found += [one for one in module_files(name, folders) if one not in found]
    return found


def _in_a_library(name: str, folders: Sequence[str | Path]) -> bool:
    spec = PathFinder.find_spec(name, [*map(str, folders), *sys.path])
    places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
    return any(place and _is_library(Path(place)) for place in places)

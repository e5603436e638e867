"""Re-observation by a Python function of the user's."""

import hashlib
import importlib
import importlib.util
import inspect
import symtable
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, field_validator

from modemix.errors import InputError
from modemix.files.maps.sentinels import is_unseen
from modemix.observe.interface import Observer, Skies, Split, grid_of, whole_maps
from modemix.observe.kind import Setup
from modemix.observe.sources import module_files, with_imports
from modemix.observe.users import UsersCode
from modemix.settings import locate_function
from modemix.spectra import Array

_KEY = "observer.function"


class PythonKind(UsersCode):
    """Your function, called on arrays of maps."""

    kind: Literal["python"]
    function: str
    """As `my/pipeline.py:reobserve` or `package.module:reobserve`."""

    file_keys: ClassVar[set[str]] = {"depends", "function"}
    _given: Callable[..., Any] | None = PrivateAttr(default=None)

    @field_validator("function")
    @classmethod
    def _located(cls, function: str, info: ValidationInfo) -> str:
        return locate_function(function, info)

    @classmethod
    def calling(cls, function: Callable[..., Any], **settings: Any) -> "PythonKind":
        """For a function that is at hand, as in a notebook. No job could find it."""
        name = getattr(function, "__qualname__", type(function).__name__)
        kind = cls(
            kind="python", function=f"{getattr(function, '__module__', '')}:{name}", **settings
        )
        kind._given = function
        return kind

    def observer(self, setup: Setup) -> Observer:
        if self._given is not None:
            _require_arguments(self._given, self.function, 1 + (setup.split is not None))
            return CallableObserver(self._given, self.function, setup.receiver, setup.split)
        return FunctionObserver(self.function, setup.receiver, setup.split)

    def indirect_files(self, setup: Setup) -> list[Path]:
        observer = self.observer(setup)
        return observer.imported_files() if isinstance(observer, FunctionObserver) else []

    def dependencies(self) -> tuple[dict[str, Any], str]:
        return super().dependencies()[0], self.function.rpartition(":")[2]


class CallableObserver:
    """Calls `call(maps, receiver)`, with float64 maps (n, 3, npix) or (n, 3, ny, nx).

    With a `split`, that is a third argument. `function` is what messages call it.
    """

    def __init__(
        self, call: Callable[..., Any], function: str, receiver: str, split: Split | None = None
    ) -> None:
        self._call, self.function, self.receiver = call, function, receiver
        self._names = [receiver] if split is None else [receiver, split]

    def observe(self, skies: Skies, pixels: Array) -> Array:
        observed = np.empty((len(pixels), 3, len(skies.names)), dtype=np.float32)
        places = grid_of(skies).places(pixels)
        for which, maps in whole_maps(skies):
            shape = maps.shape
            result = self._checked(self._call(maps, *self._names), shape)
            wanted = np.take(result.reshape(*shape[:2], -1), places, axis=2)
            observed[:, :, which] = np.where(is_unseen(wanted), 0, wanted).T
            del maps, result
        return observed

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Array:
        start = f"{_KEY}: {self.function} returned"
        cure = f"Return a real array of the input's shape, {shape}."
        if result is None:
            raise InputError(f"{start} None. {cure}")
        try:
            maps = np.ma.filled(np.ma.asarray(result), 0)
        except (TypeError, ValueError) as error:
            raise InputError(f"{start} maps that form no array ({error}). {cure}") from error
        if maps.dtype.kind not in "fiu":
            raise InputError(f"{start} a {type(result).__name__} of {maps.dtype}. {cure}")
        if maps.shape != shape:
            raise InputError(f"{start} the shape {maps.shape}. {cure}")
        if bad := maps.size - np.count_nonzero(np.isfinite(maps)):
            raise InputError(
                f"{start} {bad} values that are NaN or infinite. "
                "Set pixels that were not observed to 0 or UNSEEN."
            )
        return maps


class FunctionObserver(CallableObserver):
    """Calls the function "path/to/file.py:name" or "package.module:name".

    The code is not run until the first observation, since a pipeline can take long to import.
    """

    def __init__(self, function: str, receiver: str, split: Split | None = None) -> None:
        super().__init__(lambda *given: self._callable(*given), function, receiver, split)
        self._home, _, self._name = function.rpartition(":")
        if not self._home or not all(part.isidentifier() for part in self._name.split(".")):
            raise InputError(
                f"{_KEY}: {function!r} names no function. "
                "Write path/to/file.py:name or package.module:name."
            )
        self._is_file = self._home.endswith(".py") or "/" in self._home
        source = _find_file(self._home) if self._is_file else _find_module(self._home)
        if source and source.suffix == ".py":
            _require_name(source, self._name.partition(".")[0])
        self.files: list[Path] = [source] if source else []

    def imported_files(self) -> list[Path]:
        """The rest of the function's package, and the user's modules that its code imports."""
        if self._is_file:
            code = with_imports(self.files, [self.files[0].parent, Path.cwd()])
        else:
            code = with_imports(module_files(self._home.partition(".")[0], []), [])
        return [path for path in code if path not in self.files]

    @cached_property
    def _callable(self) -> Callable[..., Any]:
        try:
            module = (
                _import_file(self.files[0])
                if self._is_file
                else importlib.import_module(self._home)
            )
        except ImportError as error:
            raise InputError(
                f"{_KEY}: {self._home} cannot be imported ({error}). "
                "Install what it needs beside modemix, or use kind: command."
            ) from error
        found: Any = module
        for name in self._name.split("."):
            found = getattr(found, name, None)
        if not callable(found):
            raise InputError(
                f"{_KEY}: {self._name} in {self._home} is not a function. "
                "Name one that takes (maps, receiver)."
            )
        _require_arguments(found, self.function, len(self._names))
        return found


def _require_arguments(function: Callable[..., Any], name: str, names: int) -> None:
    """Refuse a function that cannot take the maps and so many `names`."""
    try:
        inspect.signature(function).bind(*range(1 + names))
    except ValueError:
        return
    except TypeError as error:
        wanted = "(maps, receiver, split), as there are splits" if names > 1 else "(maps, receiver)"
        raise InputError(f"{_KEY}: {name} must take {wanted}, but: {error}.") from None


def _find_file(name: str) -> Path:
    path = Path(name).expanduser().absolute()
    if path.suffix != ".py" or not path.is_file():
        raise InputError(
            f"{_KEY}: {name} is not a .py file. Give its path from {Path.cwd()}, or a full path."
        )
    return path


def _find_module(name: str) -> Path | None:
    # As under `python -m`, modules in the working folder count.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        raise InputError(
            f"{_KEY}: there is no module {name!r}. Install it, or write path/to/file.py:name."
        )
    return Path(spec.origin) if spec.has_location and spec.origin else None


def _require_name(source: Path, name: str) -> None:
    """Refuse a file that does not parse or that surely lacks `name`, without running it."""
    try:
        text = importlib.util.decode_source(source.read_bytes())
        defined = symtable.symtable(text, str(source), "exec").get_identifiers()
    except (SyntaxError, ValueError, OSError) as error:
        raise InputError(f"{_KEY}: {source} cannot be read as Python: {error}.") from error
    dynamic = any(sign in text for sign in ("import *", "__getattr__", "globals()"))
    if name not in defined and not dynamic:
        raise InputError(f"{_KEY}: {source} has no {name}. Define {name}(maps, receiver) in it.")


def _import_file(path: Path) -> ModuleType:
    """Import a file so that it finds its siblings, and so that its functions can be pickled."""
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    name = path.stem
    if "." in name or name in sys.modules:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
        name = f"modemix_observer_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module

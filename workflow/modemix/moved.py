"""Where the names of earlier releases are now. Programs that use the old ones keep working."""

import functools
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar


def _now_in(package: str, before: str, modules: str) -> dict[str, str]:
    return {f"{before}.{name}": f"{package}.{name}" for name in modules.split()}


#: Old place → new place, below `modemix`. A place is a module, or `module:name`.
MOVED = {
    **_now_in("files.maps", "files", "healpix masks"),
    **_now_in("files.tables", "files", "beams interpret multipoles numerals recognize"),
    **_now_in("files.tables", "files", "sources spectra text theory"),
    **_now_in("observe.timestream", "observe", "kernel merge pointing pointing_file templates"),
    **_now_in("observe.timestream.scans", "observe", "flight scan"),
    **_now_in("transfer.interpolation", "transfer", "fourier shift"),
    "estimate.splits": "bandpowers.released",
    "jobs": "stages",
    "jobs.workflow": "stages.workflow",
    "observe.splits": "bandpowers.released",
    "observe.timestream.toast_import": "observe.timestream.importers.toast",
    "observe.toast_import": "observe.timestream.importers.toast",
    "sky.modes": "sky.multipoles",
    "stages.stage": "runner.stage",
    "transfer.average": "transfer.columns.average",
    "transfer.correct": "bandpowers.released",
    "transfer.interpolate": "transfer.interpolation.interpolator",
    "estimate.pseudo:ORDERS": "estimate.pair_sums:ORDERS",
    "observe.coverage:add_share": "observe.coadd_kernel:add_weighted",
    "observe.coverage:coadd_shares": "observe.coadd:weights_by_coverage",
    "observe.coverage:rows_in": "grids.pixels:rows_in",
    "observe.timestream:ENTRIES_AT_A_TIME": "observe.timestream.observer:ENTRIES_AT_A_TIME",
    "observe.timestream:Timestream": "observe.timestream.observer:Timestream",
    "observe.timestream:measure_coverage": "observe.timestream.observer:measure_coverage",
}

_Callable = TypeVar("_Callable", bound=Callable[..., Any])


def _new_place(old: str) -> str | None:
    new = MOVED.get(old.removeprefix("modemix.")) if old.startswith("modemix.") else None
    return new and f"modemix.{new}"


class _OldModules:
    """Makes the import of an old module give the new one itself."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        return ModuleSpec(name, self) if _new_place(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_new_place(module.__name__)))


def keep_old_modules() -> None:
    """Let every module of `MOVED` be imported by its old name."""
    sys.meta_path.insert(0, _OldModules())


def old_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that is still there, but has lost some of its names."""

    def find(name: str) -> Any:
        if (place := _new_place(f"{module}:{name}")) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = place.partition(":")
        return getattr(import_module(home), new_name)

    return find


def formerly(**old_by_new: str) -> Callable[[_Callable], _Callable]:
    """Let a function take some arguments, or a dataclass some fields, by their old names too."""
    new_by_old = {old: new for new, old in old_by_new.items()}

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            target.__init__ = decorate(target.__init__)  # type: ignore[misc]
            for old, new in new_by_old.items():
                setattr(target, old, property(lambda self, new=new: getattr(self, new)))  # type: ignore[misc]
            return target

        @functools.wraps(target)
        def renaming(*arguments: Any, **named: Any) -> Any:
            return target(*arguments, **{new_by_old.get(key, key): v for key, v in named.items()})

        return renaming

    return decorate

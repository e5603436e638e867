"""Numba compilation, with a cache that is safe on a disk shared by different CPUs."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

#: The files whose code or constants are compiled into the functions of others.
_HELPERS = (
    "native/vectors.py",
    "observe/timestream/kernel.py",
    "observe/timestream/pointing.py",
    "observe/timestream/templates.py",
)


@cache
def cpu_features() -> frozenset[str]:
    """The instruction sets that code is compiled for: this CPU's, unless Numba is told others."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return frozenset(name[1:] for name in features.split(",") if name.startswith("+"))


@cache
def cache_folder() -> Path:
    """One folder per kind of CPU and version of the compiled code.

    Numba numbers the entries of a function's cache in order of arrival, so two different CPUs
    that compile at once could load each other's code. It also misses a change to a helper that
    lives in another file. Within one folder, signatures are always compiled in the same order.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "modemix"
    key = hashlib.sha256(
        repr((numba.config.CPU_NAME or llvm.get_host_cpu_name(), sorted(cpu_features()))).encode()
    )
    key.update(numba.__version__.encode())
    for helper in _HELPERS:
        key.update((Path(__file__).parents[1] / helper).read_bytes())
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home) / key.hexdigest()[:16]


def compiled(
    *signatures: str, reorder: bool = False, borrows: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function for these signatures, without the GIL.

    `reorder` lets sums be taken in any order, which a vectorized reduction needs. One that
    `borrows` makes no array, and counts no references to those that it hands to its helpers.
    """
    fastmath = {"contract", "nsz"} | ({"reassoc"} if reorder else set())

    def decorate(function: Callable[..., Any]) -> Any:
        options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
        options |= {"_nrt": False} if borrows else {}
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
        try:
            return numba.njit(list(signatures), cache=True, **options)(function)
        except Exception:
            # A full, read-only or damaged cache only costs time. A real fault shows again here.
            return numba.njit(list(signatures), **options)(function)
        finally:
            numba.config.CACHE_DIR = previous

    return decorate


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a helper of compiled functions in the same file."""
    return numba.njit(inline="always")(function)

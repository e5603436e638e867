"""Maps in HDF5 files, as TOAST and pixell write them, described as a FITS header would."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.files.fits import Extension
from modemix.files.limits import MAX_COLUMNS
from modemix.files.stream import open_stream


def is_hdf5(path: str | Path) -> bool:
    with open_stream(path) as stream:
        return stream.read(4) == b"\x89HDF"


@contextmanager
def _opened(path: str | Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: the HDF5 file is damaged ({error}). Write it again.") from error


@dataclass(frozen=True)
class _Dataset(Extension):
    @contextmanager
    def open(self) -> Iterator[Any]:
        with _opened(self.path) as file:
            data = file[self.keywords["EXTNAME"]]
            columns = SimpleNamespace(field=lambda index: data[index if data.ndim > 1 else ()])
            yield columns if self.is_table else data[()]


def _cards(values: dict[str, Any]) -> dict[str, Any]:
    plain = {key.upper(): np.asarray(value) for key, value in values.items()}
    single = {key: value.item() for key, value in plain.items() if value.size == 1}
    return {k: v.decode("latin-1") if isinstance(v, bytes) else v for k, v in single.items()}


def _scalars(group: Any) -> dict[str, Any]:
    return {name: one[()] for name, one in group.items() if getattr(one, "shape", None) == ()}


def datasets(path: str | Path) -> list[Extension]:
    """Each array at the top of the file. With a group `wcs` they are images, and else tables."""
    found: list[Extension] = []
    with _opened(path) as file:
        shared = _scalars(file) | dict(file.attrs) | _scalars(file.get("wcs", {}))
        arrays = {name: one for name, one in file.items() if getattr(one, "shape", None)}
        for name, data in sorted(arrays.items(), key=lambda one: one[0] not in ("map", "data")):
            cards, shape = _cards(shared | dict(data.attrs)) | {"EXTNAME": name}, data.shape
            cards |= {"NAXIS": len(shape), "XTENSION": "IMAGE"}
            if "VERSION" in cards and cards.get("UNITS") in ("m", "u"):
                cards["UNITS"] += "K"  # TOAST 3.0 writes only the first letter of mK and uK.
            cards |= {f"NAXIS{axis}": size for axis, size in enumerate(shape[::-1], 1)}
            columns = shape[0] if len(shape) > 1 else 1
            is_list = len(shape) < 3 and columns <= MAX_COLUMNS and data.dtype.kind in "fiu"
            if is_list and "CTYPE1" not in cards:
                cards |= {"XTENSION": "BINTABLE", "TFIELDS": columns, "NAXIS2": shape[-1]}
            found.append(_Dataset(path, len(found), cards, 0, data.size * data.dtype.itemsize))
    if not found:
        raise InputError(f"{path}: this HDF5 file holds no map. Give one as TOAST writes it.")
    return found

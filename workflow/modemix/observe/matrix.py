"""Re-observation by a TOAST observation matrix."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import ducc0
import numpy as np
from pydantic import model_validator

from modemix.errors import InputError
from modemix.observe.interface import Skies, chunks
from modemix.observe.kind import Setup
from modemix.observe.users import NamedSplits
from modemix.settings import FilePattern
from modemix.spectra import Array

_KEY = "observer.path"


class MatrixKind(NamedSplits):
    """A sparse observation matrix, as TOAST writes it."""

    kind: Literal["matrix"]
    path: FilePattern
    """The `.npz` file. It may hold `{receiver}` and `{split}`."""
    ordering: Literal["nested", "ring"] = "nested"
    """Of its pixels, which the file does not say."""

    file_keys: ClassVar[set[str]] = {"path"}
    needs_healpix: ClassVar[str] = (
        "an observation matrix numbers its rows by HEALPix pixels, as TOAST writes it. Apply a "
        "matrix of CAR pixels in a function, with kind: python."
    )

    @model_validator(mode="after")
    def _names_splits(self) -> Self:
        self.require_split_in("path", self.path)
        return self

    def observer(self, setup: Setup) -> "MatrixObserver":
        assert isinstance(setup.grid, int)
        return MatrixObserver(setup.path(self.path), setup.grid, self.ordering)

    def seen(self, setup: Setup, pixels: Array, enough: Callable[[Array], bool]) -> Array:
        return np.isin(pixels, self.observer(setup).covered())


class MatrixObserver:
    """A sparse matrix on IQU maps, saved by SciPy, with index = pixel + stokes × npix."""

    def __init__(self, path: str | Path, nside: int, ordering: str = "nested") -> None:
        self.path, self.nside, self.ordering = Path(path).expanduser(), nside, ordering
        self.files: list[Path] = [self.path]
        self._npix = 12 * nside**2
        if ordering not in ("nested", "ring"):
            raise InputError(f"observer.ordering: it is {ordering!r}. Write nested or ring.")
        if ordering == "nested" and nside & (nside - 1):
            raise InputError(
                f"observer.ordering: nside {nside} is not a power of 2, so it has no nested "
                "pixels. Write ordering: ring."
            )
        with self._reading(), zipfile.ZipFile(self.path) as archive:
            self._require_shape(tuple(_member(archive, "shape").tolist()))

    def covered(self) -> Array:
        """The sorted RING pixels whose rows are not empty."""
        with self._reading(), zipfile.ZipFile(self.path) as archive:
            by_rows = _member(archive, "format").item() in ("csr", b"csr")
            starts = _member(archive, "indptr") if by_rows else self._matrix.indptr
            filled = np.diff(starts).reshape(3, self._npix).any(axis=0)
        return np.sort(self._to_ring(np.flatnonzero(filled)))

    def observe(self, skies: Skies, pixels: Array) -> Array:
        own = self._base.ring2nest(pixels.astype(np.int64)) if self._nested else pixels
        rows = self._matrix[self._indices(own)]
        if not np.isfinite(rows.data).all():
            raise InputError(f"{_KEY}: {self.path} holds NaN or infinite values. Build it again.")
        used = np.zeros(3 * self._npix, dtype=bool)
        used[rows.indices] = True
        needed = np.flatnonzero(used.reshape(3, -1).any(axis=0))
        observed = np.zeros((len(pixels), 3, len(skies.names)), dtype=np.float32)
        if not len(needed):
            return observed
        ring = self._to_ring(needed)
        order = np.argsort(ring)
        place = np.zeros(3 * self._npix, dtype=rows.indices.dtype)
        place[self._indices(needed[order])] = np.arange(3 * len(needed))
        shape = (3 * len(pixels), 3 * len(needed))
        part = type(rows)((rows.data, place[rows.indices], rows.indptr), shape=shape)
        for which in chunks(len(skies.names), 3 * max(len(needed), len(pixels))):
            sky = skies.render(ring[order], which).reshape(shape[1], -1)
            observed[:, :, which] = (part @ sky).reshape(len(pixels), 3, -1)
        return observed

    @property
    def _nested(self) -> bool:
        return self.ordering == "nested"

    @cached_property
    def _base(self) -> ducc0.healpix.Healpix_Base:
        return ducc0.healpix.Healpix_Base(self.nside, "NEST")

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        with self._reading():
            matrix = sparse.load_npz(self.path)
            if hasattr(matrix, "check_format"):
                # SciPy's products trust the indices, and would crash on a damaged file.
                matrix.check_format(full_check=True)
            return sparse.csr_array(matrix)

    def _to_ring(self, own: Array) -> Array:
        return self._base.nest2ring(own) if self._nested and len(own) else own

    def _indices(self, own: Array) -> Array:
        """Matrix indices of pixels in the file's ordering, laid out [pixel, stokes]."""
        return (own[:, None] + self._npix * np.arange(3)).ravel()

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        size = 3 * self._npix
        if shape == (size, size):
            return
        cure = f"Give a square matrix on I, Q and U maps, of size 3 × npix = {size}."
        if len(shape) == 2 and shape[0] == shape[1]:
            other = round((shape[0] / 36) ** 0.5)
            if shape[0] == 36 * other**2:
                cure = f"That is nside {other}: set nside: {other}, or give another matrix."
            elif shape[0] == self._npix:
                cure = "That is temperature alone: build it with IQU Stokes weights."
        raise InputError(
            f"{_KEY}: {self.path} has the shape {shape}, but the config has nside: {self.nside}. "
            + cure
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except OSError as error:
            raise InputError(
                f"{_KEY}: {self.path} cannot be read ({error.strerror or error}). Check the path."
            ) from error
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{_KEY}: {self.path} is not a whole SciPy sparse matrix ({error}). Give the .npz "
                "file that TOAST's combine_observation_matrix or scipy.sparse.save_npz writes."
            ) from error


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"{name}.npy") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)

"""Intermediate files: `.npz` archives that carry a version, a fingerprint and checksums."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from modemix.errors import InputError
from modemix.files.atomic import atomic_path
from modemix.files.uncached import Uncached
from modemix.spectra import Array

FORMAT_VERSION = 1
_HEADER = "header.json"
_SLAB_BYTES = 2**19
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, NotImplementedError)


class Unusable(InputError):
    """An intermediate is damaged, or was made for something else."""


def identity(path: Path) -> str:
    """What a file must say that it is. Its folder is named by the fingerprint of its settings."""
    return "/".join(path.parts[-3:])


def write_arrays(
    path: Path, arrays: Iterable[tuple[str, Array]], *, compress: bool = False
) -> None:
    """Write named arrays one at a time, so that they need not all be in memory."""
    header = {"format_version": FORMAT_VERSION, "identity": identity(path)}
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    # The checksums catch what a crash might lose, and maps are too many to wait for the disk.
    with (
        atomic_path(path, sync=False) as scratch,
        io.BufferedWriter(Uncached(scratch, "w")) as file,
        zipfile.ZipFile(file, "w", method, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header))
        for name, values in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, np.atleast_1d(values))


def _write_array(member: IO[bytes], values: Array) -> None:
    """In C order, and in slabs that stay in the processor's cache for their checksum."""
    layout = np.lib.format.header_data_from_array_1_0(values) | {"fortran_order": False}
    np.lib.format.write_array_header_1_0(member, layout)
    step = max(1, _SLAB_BYTES // max(values[:1].nbytes, 1))
    for start in range(0, len(values), step):
        slab = np.ascontiguousarray(values[start : start + step])
        member.write(slab.reshape(-1).view(np.uint8).data)


class Stored:
    """An intermediate's arrays, each read and checked when asked for.

    If the file proves unusable it is set aside, so that the next run makes it again.
    One that is `shared` with other jobs is left in the page cache.
    """

    def __init__(self, path: Path, *, shared: bool = False) -> None:
        self.path, self._reader = path, io.FileIO if shared else Uncached

    def __getitem__(self, name: str) -> Array:
        with self._member(name) as member:
            return np.lib.format.read_array(member)

    def __contains__(self, name: str) -> bool:
        with self._archive() as archive:
            return f"{name}.npy" in archive.namelist()

    def get(self, name: str) -> Array | None:
        return self[name] if name in self else None  # noqa: SIM401

    def slabs(self, name: str) -> Iterator[Array]:
        """An array a few rows at a time. Its checksum is tested when the last are read."""
        with self._member(name) as member:
            np.lib.format.read_magic(member)
            (rows, *shape), _, dtype = np.lib.format.read_array_header_1_0(member)
            size = dtype.itemsize * math.prod(shape)
            step = max(1, _SLAB_BYTES // size)
            for start in range(0, max(rows, 1), step):
                count = min(step, rows - start)
                yield np.frombuffer(member.read(count * size), dtype).reshape(count, *shape)

    @contextmanager
    def _member(self, name: str) -> Iterator[IO[bytes]]:
        with self._archive() as archive, archive.open(f"{name}.npy") as member:
            yield member

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            with _opened(self.path, self._reader) as archive:
                yield archive
        except Unusable as error:
            set_aside(self.path)
            raise Unusable(f"{error} It was set aside: run the same command again.") from error


@contextmanager
def _opened(path: Path, reader: type[io.FileIO] = io.FileIO) -> Iterator[zipfile.ZipFile]:
    try:
        with io.BufferedReader(reader(path)) as file, zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: a newer modemix wrote it. Upgrade modemix.")
            if header["identity"] != identity(path):
                raise Unusable(f"{path}: it is foreign, made as {header['identity']}.")
            yield archive
    except InputError:
        raise
    except _DAMAGE as error:
        raise Unusable(f"{path}: it is damaged ({error}).") from error


def fault(path: Path) -> str | None:
    """What is wrong with a file, as far as its header and length show."""
    try:
        with _opened(path):
            return None
    except Unusable as error:
        return str(error)


def spare(output: Path) -> Path:
    """The second name of an output. It is a hard link, and takes no space."""
    return output.with_name(f".spare-{output.name}")


def set_aside(path: Path) -> None:
    """Keep a refused file for inspection, under a name that nothing reads."""
    # Every thread and rank that reads the file comes here.
    with suppress(FileNotFoundError):
        path.replace(path.with_name(f"{path.name}.refused"))
    spare(path).unlink(missing_ok=True)

"""The bytes of a file, plain or gzip, with every failure turned into one line."""

import gzip
import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from modemix.errors import InputError
from modemix.files.limits import size_text

log = logging.getLogger("modemix")

_ARCHIVES = {
    b"PK\x03\x04": "a zip archive, workbook or .npz file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"version https://git-lfs": "a Git LFS pointer, without its data",
}


@contextmanager
def open_stream(path: str | Path) -> Iterator[BufferedIOBase]:
    """Open a file for reading. Gzip is known by its content, whatever the file's name."""
    try:
        with Path(path).open("rb") as raw:
            if raw.peek(2)[:2] == b"\x1f\x8b":
                with gzip.GzipFile(fileobj=raw) as unzipped:
                    yield unzipped
            else:
                yield raw
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{path}: no such file. Check the path.") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: this is a folder. Give the path of a file.") from error
    except EOFError as error:
        raise InputError(f"{path}: the gzip file is cut off. Copy it again.") from error
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}). Check the file and its access."
        ) from error


def read_bytes(path: str | Path, limit: int) -> bytes:
    """The whole file, if it holds no more than `limit` bytes."""
    with open_stream(path) as stream:
        data = stream.read(limit + 1)
    if len(data) > limit:
        raise InputError(
            f"{path}: larger than the limit of {size_text(limit)} for this kind of file. "
            "Check that it is the right file, or shorten it."
        )
    return data


def is_fits(path: str | Path) -> bool:
    """Whether the file starts as FITS does."""
    with open_stream(path) as stream:
        return stream.read(9) == b"SIMPLE  ="


def foreign_format(start: bytes) -> str | None:
    """What a file is, if its first bytes show a format that is not read."""
    return next((name for magic, name in _ARCHIVES.items() if start.startswith(magic)), None)

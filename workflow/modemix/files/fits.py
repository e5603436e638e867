"""Open a FITS file only as far as its headers allow."""

import gzip
import io
import math
import operator
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.files.limits import (
    MAX_COLUMNS,
    MAX_HEADER_BYTES,
    MAX_MAP_BYTES,
    MAX_TABLE_BYTES,
    size_text,
)
from modemix.files.stream import foreign_format, open_stream
from modemix.spectra import Array

_BLOCK, _CARD, _CHUNK = 2880, 80, 2**24
_MAX_HEADERS = 32
# astropy has no one exception for a malformed file.
_ASTROPY_FAILURES = (OSError, ValueError, TypeError, LookupError, AssertionError, AttributeError)


@dataclass(frozen=True)
class Extension:
    """A part of a FITS file that holds data."""

    path: str | Path
    index: int
    #: Its keywords, over those of the headers without data before it.
    keywords: dict[str, Any]
    #: Where its data start in the file, and their size in bytes.
    start: int
    size: int
    #: The text of its COMMENT cards.
    comments: tuple[str, ...] = ()

    @property
    def is_table(self) -> bool:
        return self.text("XTENSION") in ("TABLE", "BINTABLE") and not self.keywords.get("ZIMAGE")

    @property
    def names(self) -> list[str]:
        return self._per_column("TTYPE")

    @property
    def units(self) -> list[str]:
        return self._per_column("TUNIT")

    def text(self, keyword: str) -> str:
        """A keyword's value in capitals, or "" if it is absent."""
        return str(self.keywords.get(keyword, "")).strip().upper()

    def open(self) -> AbstractContextManager[Any]:
        """The data of a map: an array, or a table whose `field` gives a column."""
        return open_data(self, limit=MAX_MAP_BYTES)

    def _per_column(self, prefix: str) -> list[str]:
        count = self.keywords.get("TFIELDS", 0)
        return [str(self.keywords.get(f"{prefix}{i + 1}", "")).strip() for i in range(count)]


def astropy_fits() -> Any:
    """`astropy.io.fits`. It takes longer to import than most jobs' other modules together."""
    from astropy.io import fits

    return fits


@contextmanager
def _damage_reported(path: str | Path) -> Iterator[None]:
    from astropy.utils.exceptions import AstropyWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            yield
    except InputError:
        raise
    except (astropy_fits().VerifyError, *_ASTROPY_FAILURES) as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path}: the FITS file is damaged ({cause}). Write it again.") from error


def find_data(path: str | Path) -> Extension:
    """Read headers, and no data, up to the first table or image."""
    return next(find_extensions(path))


def find_extensions(path: str | Path) -> Iterator[Extension]:
    """Each table or image in turn. There is at least one, and headers are read on demand."""
    shared: dict[str, Any] = {}
    start, found = 0, False
    for index in range(_MAX_HEADERS):
        with _damage_reported(path), open_stream(path) as stream:
            stream.seek(start)
            text = _next_header(path, stream, first=index == 0)
            if found and not text.startswith("XTENSION"):
                stream.seek(start)
                if stream.read(8) != b"XTENSION":
                    return
            if not text:
                break
            header = astropy_fits().Header.fromstring(text)
            keywords = shared | _keywords(header)
            comments = tuple(map(str, header.get("COMMENT", ())))
            axes = [int(header[f"NAXIS{i + 1}"]) for i in range(header["NAXIS"])]
            size = abs(int(header["BITPIX"])) // 8 * math.prod(axes) if axes else 0
            if operator.index(keywords.get("TFIELDS", 0)) > MAX_COLUMNS:
                raise InputError(
                    f"{path}: more than the limit of {MAX_COLUMNS} columns. Keep those in use."
                )
            size = size + max(int(header.get("PCOUNT", 0)), 0) if size > 0 else 0
            start = stream.tell()
        if not size:
            shared = shared if found else keywords
            continue
        found = True
        yield Extension(path, index, keywords, start, size, comments)
        if size > MAX_MAP_BYTES:
            return
        start += size + -size % _BLOCK
    else:
        if found:
            return
    raise InputError(f"{path}: the FITS file is cut off, or has no data. Copy or write it again.")


def _keywords(header: Any) -> dict[str, Any]:
    keywords = {}
    for card in header.cards:
        # A malformed card that nothing uses must not cost the user the file.
        card.verify("silentfix+ignore")
        if not isinstance(card.value, astropy_fits().Undefined):
            keywords[card.keyword] = card.value
    return keywords


def _next_header(path: str | Path, stream: io.BufferedIOBase, *, first: bool) -> str:
    blocks: list[bytes] = []
    while len(blocks) * _BLOCK < MAX_HEADER_BYTES:
        block = stream.read(_BLOCK)
        if first and not blocks and not block.startswith(b"SIMPLE  ="):
            found = foreign_format(block) or ("not a FITS file" if block else "an empty file")
            raise InputError(
                f"{path}: this is {found}. Give a HEALPix or CAR map, as FITS or as TOAST's HDF5."
            )
        if len(block) < _BLOCK:
            return ""
        blocks.append(block)
        if any(block[at : at + 8] == b"END     " for at in range(0, _BLOCK, _CARD)):
            return b"".join(blocks).decode("latin-1")
    raise InputError(
        f"{path}: a FITS header runs past the limit of {size_text(MAX_HEADER_BYTES)}. "
        "Write the file again."
    )


@contextmanager
def open_data(extension: Extension, *, limit: int) -> Iterator[Any]:
    """Yield astropy's view of the data, once they are known to be whole and within `limit`."""
    path = extension.path
    if extension.size > limit:
        raise InputError(
            f"{path}: it holds {size_text(extension.size)}, over the limit of {size_text(limit)} "
            "for this kind of file. Check that it is the right file."
        )
    end = extension.start + extension.size
    with open_stream(path) as stream:
        source: Any = stream
        if isinstance(stream, gzip.GzipFile):
            source = _unzip(stream, end)
        found = source.seek(0, os.SEEK_END)
        if found < end:
            raise InputError(
                f"{path}: the file is cut off, at {found} of {end} bytes. Copy it again."
            )
        source.seek(0)
        with _damage_reported(path), astropy_fits().open(source) as parts:
            yield parts[extension.index].data


def _unzip(stream: gzip.GzipFile, end: int) -> io.BytesIO:
    """The first `end` bytes, and no more however far the stream expands."""
    kept = io.BytesIO()
    end += -end % _BLOCK
    while chunk := stream.read(min(_CHUNK, end - kept.tell())):
        kept.write(chunk)
    # gzip verifies its checksum only at the end of the stream.
    for _ in range(4 + 4 * end // _CHUNK):
        if not stream.read(_CHUNK):
            break
    return kept


def read_columns(extension: Extension) -> Array:
    """A small table or image as (rows, columns), with an image's longer axis as the rows."""
    with open_data(extension, limit=MAX_TABLE_BYTES) as data:
        if extension.is_table:
            columns = [np.ravel(data.field(i)) for i in range(len(extension.names))]
            return np.array(columns, dtype=np.float64).T
        image = np.atleast_2d(np.array(data, dtype=np.float64))
    if image.ndim > 2 or min(image.shape) > 9:
        raise InputError(
            f"{extension.path}: this is an image of shape {image.shape}. "
            "Give a table with one row for each multipole."
        )
    return image.T if image.shape[0] < image.shape[1] else image

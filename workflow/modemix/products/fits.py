"""What all FITS products share: a version, checksums, a table of notes, and safe writing."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.files.atomic import atomic_path
from modemix.files.fits import astropy_fits
from modemix.spectra import SPECTRA, Array
from modemix.version import __version__

FORMAT_VERSION = 1
#: Of a matrix that is stored as its definition.
COMPACT_VERSION = 2
#: Of a matrix whose rows are bandpowers and whose columns are multipoles, compact or whole.
BANDPOWER_ROWS_VERSION = 3
#: Of a compact matrix with a reference's correction.
CORRECTED_VERSION = 4
#: Of a matrix with an aliased part.
ALIASED_VERSION = 5
#: Of a compact matrix whose correction is for several skies.
SLOPES_VERSION = 6
#: Of a matrix that has both orders between two bands.
ORDERED_VERSION = 7


def write_product(
    path: str | Path,
    content: str,
    arrays: Mapping[str, Array],
    info: Mapping[str, Any],
    *,
    version: int = FORMAT_VERSION,
    **cards: Any,
) -> None:
    """Write arrays as named image extensions, and `info` as JSON in the table INFO."""
    fits = astropy_fits()
    primary = fits.PrimaryHDU()
    primary.header["CONTENT"] = f"modemix {content}"
    primary.header["FORMAT"] = (version, "format version")
    primary.header["CREATOR"] = f"modemix {__version__}"
    primary.header["SPECTRA"] = (",".join(SPECTRA), "order along each axis of length 6")
    primary.header.update(cards)
    # JSON escapes everything outside ASCII, so any text of a user's is safe in FITS.
    text = json.dumps(info, default=_plain)
    table = fits.BinTableHDU.from_columns(
        [fits.Column("JSON", f"{len(text)}A", array=[text])], name="INFO"
    )
    images = [fits.ImageHDU(array, name=name) for name, array in arrays.items() if array.size]
    with atomic_path(path) as scratch:
        fits.HDUList([primary, *images, table]).writeto(scratch, checksum=True)


def _plain(value: Any) -> Any:
    """What a user may have put in `info` that JSON does not know."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    raise InputError(
        f"info: a {type(value).__name__} cannot be saved. Use numbers, text, lists and dicts."
    )


@contextmanager
def open_product(
    path: str | Path, content: str, *, newest: int = FORMAT_VERSION
) -> Iterator[tuple[Any, dict[str, Array], dict[str, Any]]]:
    """The header, arrays and info of a product. A part that is missing is an `InputError`."""
    fits = astropy_fits()
    try:
        with warnings.catch_warnings():
            # Astropy only warns of a wrong checksum or a file that is cut short.
            warnings.simplefilter("error", UserWarning)
            with (
                Path(path).open("rb") as stream,
                fits.open(stream, checksum=True, memmap=False) as hdus,
            ):
                header = hdus[0].header
                _check_header(path, header, content, newest)
                info = json.loads(hdus["INFO"].data["JSON"][0])
                arrays = {
                    hdu.name: np.asarray(hdu.data, dtype=hdu.data.dtype.newbyteorder("="))
                    for hdu in hdus
                    if isinstance(hdu, fits.ImageHDU)
                }
        yield header, arrays, info
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file. Check the path.") from error
    except (OSError, LookupError, ValueError, TypeError, EOFError, UserWarning) as error:
        reason = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path}: not a whole modemix {content} file ({reason}). Copy or build it again."
        ) from error


def _check_header(path: str | Path, header: Any, content: str, newest: int) -> None:
    if header.get("CONTENT") != f"modemix {content}":
        raise InputError(
            f"{path}: this is not a modemix {content} file. Give one that modemix wrote."
        )
    if header["FORMAT"] > newest:
        raise InputError(
            f"{path}: its format version is {header['FORMAT']}, from a newer modemix. This one "
            f"reads up to version {newest}: upgrade modemix."
        )

"""The folder of bandpowers: FITS, SACC, and a text table for each pair of bands."""

import logging
from itertools import islice
from pathlib import Path

from modemix.bandpowers.handed_on import handed_on
from modemix.bandpowers.result import Bandpowers
from modemix.files.tables.sources import FORMAT_NAME
from modemix.files.tables.spectra import write_spectra
from modemix.products.bandpowers import write_bandpowers
from modemix.products.sacc_file import write_sacc


def _title(pair: str) -> str:
    return f"Corrected bandpowers for {pair}."


def _is_our_table(path: Path) -> bool:
    """Whether its header names modemix and its own pair. A copy under another name does not."""
    try:
        with path.open(encoding="utf-8") as file:
            first, _, note = islice(file, 3)
    except (OSError, ValueError):
        return False
    return first.startswith(f"# {FORMAT_NAME} ") and note.startswith(f"# {_title(path.stem)}")


def write_bandpower_folder(folder: str | Path, bandpowers: Bandpowers) -> None:
    """Save bandpowers in every format, as the workflow does in `results/bandpowers`.

    The tables that an earlier call wrote for other pairs of bands are removed. No other file is.

    Parameters
    ----------
    folder
        It gets `bandpowers.fits`, `bandpowers.sacc`, and a table such as `95x150.txt` for each
        pair of bands. The errors in the last two are from noise alone.
    bandpowers
        From `analyze` or `read_bandpowers`.
    """
    folder, fiducial = Path(folder), bandpowers.require_fiducial()
    for path in folder.glob("*.txt"):
        if path.stem not in bandpowers.pairs and _is_our_table(path):
            path.unlink()
    for pair, cl, errors in zip(bandpowers.pairs, bandpowers.cl, bandpowers.error, strict=True):
        notes = [f"{_title(pair)} The errors are from noise alone."]
        write_spectra(
            folder / f"{pair}.txt", bandpowers.bins.centers, cl, notes=notes, errors=errors
        )
    part, note = handed_on(bandpowers)
    if note:
        logging.getLogger("modemix").warning("%s", note)
    write_sacc(folder / "bandpowers.sacc", part, fiducial)
    # Last, since the workflow takes this file to mean that the folder is whole.
    write_bandpowers(folder / "bandpowers.fits", bandpowers)

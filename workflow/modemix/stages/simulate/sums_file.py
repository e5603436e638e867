"""The file that holds the sums of one batch's spectra."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from modemix.runner.context import Context
from modemix.runner.store import Stored
from modemix.spectra import Array
from modemix.transfer.columns.sums import Sums, merged

SUMS_PATH = "work/spectra/{fingerprint}/{batch}.npz"


def sums_file(context: Context, batch: str) -> Path:
    return context.results / SUMS_PATH.format(fingerprint=context.fingerprints.spectra, batch=batch)


def sums_arrays(found: Iterable[tuple[str, Sums]]) -> Iterator[tuple[str, Array]]:
    """What is written of the sums of some columns, each of which may come in several passes."""
    by_label: dict[str, list[Sums]] = {}
    for label, sums in found:
        by_label.setdefault(label, []).append(sums)
    for label, several in by_label.items():
        yield from zip((f"{label}/cells", f"{label}/sums"), merged(several), strict=True)


def read_sums(path: Path, label: str) -> Sums:
    stored = Stored(path)
    return stored[f"{label}/cells"], stored[f"{label}/sums"]

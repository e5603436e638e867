"""Bandpowers as the datasets of Cobaya's CMBlikes, whose windows can mix spectra."""

import hashlib
import re
from collections.abc import Iterable
from io import StringIO
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from modemix.bandpowers.fields import Field, FieldPairs, Fields
from modemix.bandpowers.result import Bandpowers
from modemix.files.atomic import write_text
from modemix.likelihood.model import bandpasses_of
from modemix.spectra import LMIN, MODES, SPECTRA, Array, dl_factor

FORMAT_VERSION = 1
HEADER = f"modemix files for Cobaya, format {FORMAT_VERSION}"
#: The dataset for the class `bicep_keck_2018`, whose other files have this prefix.
BICEP_KECK, _BK = "bicep_keck.dataset", "bicep_keck/"
_CHOOSE = "Choose the maps to fit here."


def map_names(bands: Iterable[str]) -> dict[Field, str]:
    """Cobaya cuts the name of a spectrum at its first x, so that no map's name may hold one."""
    plain = {band: re.sub("x", "X", band) for band in bands}
    if len(set(plain.values())) < len(plain):
        plain = {band: f"{name}_{index}" for index, (band, name) in enumerate(plain.items())}
    return {(band, mode): f"{mode}_{name}" for band, name in plain.items() for mode in MODES}


def filled(bandpowers: Bandpowers, data: Array, fiducial: Array) -> Array:
    """The `data` (bins, fields, fields), with the `fiducial` within each band of one map."""
    is_single = np.isin(bandpowers.bands, bandpowers.info.get("single_maps", []))
    return np.where(np.kron(np.diag(is_single), np.ones((3, 3))), fiducial, data)


def _write_table(path: Path, table: Array, columns: str = "", digits: int = 17) -> None:
    text = StringIO()
    np.savetxt(text, table, fmt=f"%.{digits}g", header="\n".join(filter(None, [HEADER, columns])))
    write_text(path, text.getvalue())


class _Writer:
    """Files hold each bandpower times its bin's mean ℓ(ℓ+1)/2π, and windows act on D_ℓ."""

    def __init__(self, folder: Path, bandpowers: Bandpowers) -> None:
        self._folder, self._found, self.fields = folder, bandpowers, Fields(bandpowers)
        self.names, self._ell = map_names(bandpowers.bands), np.arange(bandpowers.windows.shape[-1])
        self._scale = bandpowers.bins.average(dl_factor(self._ell))

    def _spelled(self, pairs: FieldPairs) -> str:
        return " ".join(f"{self.names[one]}x{self.names[two]}" for one, two in pairs)

    def spectra(self, name: str, matrices: Array, pairs: FieldPairs) -> str:
        rows = self.fields.rows(matrices, pairs) * self._scale
        table = np.column_stack([1 + np.arange(len(self._scale)), rows.T])
        _write_table(self._folder / name, table, f"bin {self._spelled(pairs)}")
        return name

    def covariance(self, name: str, pairs: FieldPairs, *, asymmetric: bool) -> dict[str, str]:
        """Cobaya's runs over bins, and within each over spectra."""
        shape = len(pairs), len(self._scale)
        matrix = self.fields.covariance(pairs, total=True, asymmetric=asymmetric).reshape(shape * 2)
        matrix = matrix * self._scale[:, None, None] * self._scale
        _write_table(self._folder / name, matrix.transpose(1, 0, 3, 2).reshape(np.prod(shape), -1))
        return {"covmat_cl": self._spelled(pairs), "covmat_fiducial": name}

    def windows(self, pairs: FieldPairs, prefix: str = "") -> dict[str, object]:
        """Every block that is not zero, from each spectrum of the same two bands."""
        inputs, outputs, columns = [], [], []
        for one, two in pairs:
            for (x, y), block in zip(
                map(tuple, SPECTRA),
                self._found.windows[self.fields.place(one, two)].swapaxes(0, 1),
                strict=True,
            ):
                if block.any():
                    inputs.append(((one[0], x), (two[0], y)))
                    outputs.append((one, two))
                    columns.append(block[:, LMIN:] / dl_factor(self._ell[LMIN:]))
        for old in self._folder.glob(f"{prefix}windows/window*.dat"):
            old.unlink()
        for index, rows in enumerate(np.array(columns).swapaxes(0, 1) * self._scale[:, None, None]):
            table = np.column_stack([self._ell[LMIN:], rows.T])
            _write_table(self._folder / f"{prefix}windows/window{index + 1}.dat", table, digits=11)
        return {
            "binned": "T",
            "nbins": len(self._scale),
            "use_min": 1,
            "use_max": len(self._scale),
            "cl_lmin": LMIN,
            "cl_lmax": self._ell[-1],
            "bin_window_files": f"{prefix}windows/window%u.dat",
            "bin_window_in_order": self._spelled(inputs),
            "bin_window_out_order": self._spelled(outputs),
        }

    def gaussian(self, pairs: FieldPairs, data: Array, prefix: str = "") -> dict[str, object]:
        return {
            "like_approx": "gaussian",
            "cl_hat_file": self.spectra(f"{prefix}bandpowers.dat", data, pairs),
            **self.covariance(f"{prefix}covariance.dat", pairs, asymmetric=False),
        }

    def hl(
        self, pairs: FieldPairs, fitted: FieldPairs, matrices: list[Array], prefix: str = ""
    ) -> dict[str, object]:
        """`matrices` are the data, the noise and the fiducial. Only the `fitted` have weight."""
        data, noise, fiducial = matrices
        return {
            "like_approx": "HL",
            "cl_hat_file": self.spectra(f"{prefix}hl_bandpowers.dat", data, pairs),
            "cl_hat_includes_noise": "F",
            "cl_noise_file": self.spectra(f"{prefix}hl_noise.dat", noise, pairs),
            "cl_fiducial_file": self.spectra(f"{prefix}hl_fiducial.dat", fiducial, pairs),
            "cl_fiducial_includes_noise": "F",
            **self.covariance(f"{prefix}hl_covariance.dat", fitted, asymmetric=True),
        }

    def dataset(
        self, name: str, notes: tuple[str, str], used: list[Field], keys: dict[str, object]
    ) -> None:
        """The `notes` are on the whole, and on the choice of maps."""
        every = " ".join(self.names.values())
        lines = [
            f"# {HEADER}",
            f"# {notes[0]}",
            f"map_names = {every}",
            f"map_fields = {' '.join(mode for _, mode in self.names)}",
            f"# {notes[1]}",
            f"maps_use = {' '.join(self.names[field] for field in used)}",
            "# Leave this whole: if a map that leaks into the fitted ones is missing here, Cobaya",
            "# takes another spectrum in its place, and says nothing.",
            f"maps_required = {every}",
            *(f"{key} = {value}" for key, value in keys.items()),
        ]
        write_text(self._folder / name, "\n".join([*lines, ""]))


def write_datasets(folder: Path, bandpowers: Bandpowers) -> None:
    """Write hl.dataset, any `BICEP_KECK` and last gaussian.dataset, with the files they name."""
    writer, single = _Writer(folder, bandpowers), bandpowers.info.get("single_maps", [])
    fields, values = writer.fields, bandpowers.cl + bandpowers.offset
    known = fields.pairs(fields.held)
    own = combinations_with_replacement(fields.held, 2)
    every = known + [(one, two) for one, two in own if one[0] == two[0] and one[0] in single]
    windows = writer.windows(every)

    fiducial = fields.matrices(bandpowers.predict(bandpowers.fiducial) + bandpowers.offset)
    data = filled(bandpowers, fields.matrices(values, asymmetric=True), fiducial)
    matrices = [data, fields.noise_for_hl(data, fiducial), fiducial]
    whole = [field for field in fields.held if field[0] not in single]
    note = "Hamimeche-Lewis. The noise holds the power that leaks into B as well."
    choice = _CHOOSE + " A band of one map has no auto-spectrum: leave it out." * bool(single)
    used = [field for field in whole if field[1] == "B"] or whole
    writer.dataset("hl.dataset", (note, choice), used, writer.hl(every, known, matrices) | windows)

    for old in folder / BICEP_KECK, *folder.glob(f"{_BK}*.dat"):
        old.unlink(missing_ok=True)
    if "BB" in bandpowers.spectra and all(bandpasses_of(bandpowers).values()):
        _write_for_bicep_keck(folder, writer, known, matrices)

    symmetric = [(a, b) for a, b in known if MODES.index(a[1]) <= MODES.index(b[1])]
    keys = writer.gaussian(symmetric, fields.matrices(values)) | windows
    note = "Gaussian. Between two bands, TE, EB and TB are each the mean of their two orders."
    writer.dataset("gaussian.dataset", (note, _CHOOSE), fields.held, keys)


def _write_for_bicep_keck(
    folder: Path, writer: _Writer, known: FieldPairs, matrices: list[Array]
) -> None:
    """That class gives foregrounds only to maps in use, and fails if others are required.

    So T and E, which leak into BB, are in use too. They have no data, no weight, and a noise that
    only keeps the matrices of Hamimeche and Lewis positive.
    """
    bandpowers, maps = writer.fields.bandpowers, list(writer.names)
    fitted = [(one, two) for one, two in known if one[1] == two[1] == "B"]
    if bandpowers.info.get("single_maps"):
        keys = writer.gaussian(fitted, matrices[0], _BK)
    else:
        is_b = np.array([mode == "B" for _, mode in maps])
        data, noise, fiducial = (one * np.outer(is_b, is_b) for one in matrices)
        noise += np.diag(~is_b) * (fiducial + noise).max(axis=(1, 2), keepdims=True)
        pairs = fitted + [(one, one) for one in maps if one[1] != "B"]
        keys = writer.hl(pairs, fitted, [data, noise, fiducial], _BK)
    keys |= writer.windows(fitted, _BK)
    for number, (band, own) in enumerate(bandpasses_of(bandpowers).items(), start=1):
        assert own
        name, table = f"{_BK}bandpass{number}.dat", np.array([own.frequencies, own.transmission])
        _write_table(folder / name, table.T, "GHz, and the response to spectral radiance")
        keys |= {f"bandpass[{writer.names[band, mode]}]": name for mode in MODES}
    notes = (
        "BB, for Cobaya's class bicep_keck_2018. T and E only give the power that leaks into it.",
        "To leave a band out, take its three maps both from here and from maps_required.",
    )
    writer.dataset(BICEP_KECK, notes, maps, keys)


def checksum(folder: Path) -> str:
    """Of a folder's bandpowers, which tells it from the folder of any other data."""
    return "sha256:" + hashlib.sha256((folder / "hl_bandpowers.dat").read_bytes()).hexdigest()[:16]

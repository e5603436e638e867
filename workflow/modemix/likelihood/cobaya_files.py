"""Bandpowers as the datasets of Cobaya's CMBlikes, whose windows can mix spectra."""

import hashlib
import re
from collections.abc import Iterable
from io import StringIO
from pathlib import Path

import numpy as np
import yaml

from modemix.bandpowers.fields import Field, FieldPairs, Fields
from modemix.bandpowers.result import Bandpowers
from modemix.files.atomic import write_text
from modemix.files.tables.spectra import write_spectra
from modemix.likelihood.fit import Fit
from modemix.likelihood.model import ModelSpectra, dust_of, frequencies_for_dust
from modemix.spectra import LMIN, MODES, SPECTRA, Array, dl_factor

FORMAT_VERSION = 1
_HEADER = f"modemix files for Cobaya, format {FORMAT_VERSION}"
_PARTS = "modemix.likelihood.cobaya_parts"
# A prior reaches so many standard deviations beyond the quick fit.
_REACH = 10
#: What `write_input` writes.
INPUT_NAMES = "fit_r.yaml", "cmb_r0.txt", "tensor_r1.txt"


def map_names(bands: Iterable[str]) -> dict[Field, str]:
    """Cobaya cuts the name of a spectrum at its first x, so that no map's name may hold one."""
    plain = {band: re.sub("x", "X", band) for band in bands}
    if len(set(plain.values())) < len(plain):
        plain = {band: f"{name}_{index}" for index, (band, name) in enumerate(plain.items())}
    return {(band, mode): f"{mode}_{name}" for band, name in plain.items() for mode in MODES}


def _write_table(path: Path, table: Array, columns: str = "", digits: int = 17) -> None:
    text = StringIO()
    np.savetxt(text, table, fmt=f"%.{digits}g", header="\n".join(filter(None, [_HEADER, columns])))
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

    def windows(self, pairs: FieldPairs) -> dict[str, object]:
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
        for old in self._folder.glob("windows/window*.dat"):
            old.unlink()
        for index, rows in enumerate(np.array(columns).swapaxes(0, 1) * self._scale[:, None, None]):
            table = np.column_stack([self._ell[LMIN:], rows.T])
            _write_table(self._folder / f"windows/window{index + 1}.dat", table, digits=11)
        return {
            "binned": "T",
            "nbins": len(self._scale),
            "use_min": 1,
            "use_max": len(self._scale),
            "cl_lmin": LMIN,
            "cl_lmax": self._ell[-1],
            "bin_window_files": "windows/window%u.dat",
            "bin_window_in_order": self._spelled(inputs),
            "bin_window_out_order": self._spelled(outputs),
        }

    def dataset(self, name: str, note: str, used: list[Field], keys: dict[str, object]) -> None:
        every = " ".join(self.names.values())
        lines = [
            f"# {_HEADER}",
            f"# {note}",
            f"map_names = {every}",
            f"map_fields = {' '.join(mode for _, mode in self.names)}",
            "# Choose the maps to fit here.",
            f"maps_use = {' '.join(self.names[field] for field in used)}",
            "# Leave this whole: if a map that leaks into the fitted ones is missing here, Cobaya",
            "# takes another spectrum in its place, and says nothing.",
            f"maps_required = {every}",
            *(f"{key} = {value}" for key, value in keys.items()),
        ]
        write_text(self._folder / name, "\n".join([*lines, ""]))


def write_datasets(folder: Path, bandpowers: Bandpowers) -> None:
    """Write hl.dataset and then gaussian.dataset, with the files that they name."""
    writer = _Writer(folder, bandpowers)
    fields, values = writer.fields, bandpowers.cl + bandpowers.offset
    every = fields.pairs(fields.held)
    windows = writer.windows(every)

    data = fields.matrices(values, asymmetric=True)
    fiducial = fields.matrices(bandpowers.predict(bandpowers.fiducial) + bandpowers.offset)
    noise = fields.noise_for_hl(data, fiducial)
    keys = {
        "like_approx": "HL",
        "cl_hat_file": writer.spectra("hl_bandpowers.dat", data, every),
        "cl_hat_includes_noise": "F",
        "cl_noise_file": writer.spectra("hl_noise.dat", noise, every),
        "cl_fiducial_file": writer.spectra("hl_fiducial.dat", fiducial, every),
        "cl_fiducial_includes_noise": "F",
    } | writer.covariance("hl_covariance.dat", every, asymmetric=True)
    b_maps = [field for field in fields.held if field[1] == "B"]
    note = "Hamimeche-Lewis. The noise holds the power that leaks into B as well."
    writer.dataset("hl.dataset", note, b_maps or fields.held, keys | windows)

    symmetric = [(a, b) for a, b in every if MODES.index(a[1]) <= MODES.index(b[1])]
    keys = {
        "like_approx": "gaussian",
        "cl_hat_file": writer.spectra("bandpowers.dat", fields.matrices(values), symmetric),
    } | writer.covariance("covariance.dat", symmetric, asymmetric=False)
    note = "Gaussian. Between two bands, TE, EB and TB are each the mean of their two orders."
    writer.dataset("gaussian.dataset", note, fields.held, keys | windows)


def prior_range(value: float, error: float) -> float:
    """The upper end of a flat prior from zero that holds a fit with room to spare."""
    return float(f"{max(value, 0) + _REACH * error:.2g}")


def checksum(folder: Path) -> str:
    """Of a folder's bandpowers, which tells it from the folder of any other data."""
    return "sha256:" + hashlib.sha256((folder / "hl_bandpowers.dat").read_bytes()).hexdigest()[:16]


def write_input(folder: Path, bandpowers: Bandpowers, quick: Fit) -> None:
    """Write fit_r.yaml, which samples what the `quick` fit fitted, after the datasets."""
    model, dust = ModelSpectra.of(bandpowers, dust=False), dust_of(bandpowers)
    for name, cl in (("cmb_r0.txt", model.base), ("tensor_r1.txt", model.tensor)):
        write_spectra(folder / name, np.arange(cl.shape[1]), cl)

    def parameter(value: float, error: float, label: str) -> dict[str, object]:
        start = {"dist": "norm", "loc": max(value, error), "scale": error / 4}
        prior = {"min": 0, "max": prior_range(value, error)}
        return {"prior": prior, "ref": start, "proposal": error, "latex": label}

    likelihood: dict[str, object] = {
        "class": f"{_PARTS}.PortableCMBlikes",
        "dataset_file": "hl.dataset",
        "checksum": checksum(folder),
        "written_in": str(folder.resolve()),
    }
    parameters = {"r": parameter(quick.r, quick.r_error, "r")}
    if quick.dust_error:
        frequencies, names = frequencies_for_dust(bandpowers), map_names(bandpowers.bands)
        likelihood |= {
            "class": f"{_PARTS}.CMBlikesWithDust",
            "dust": {key: value for key, value in vars(dust).items() if key != "amplitude"},
            "frequencies": {name: frequencies[band] for (band, _), name in names.items()},
        }
        parameters["A_dust"] = parameter(quick.dust, quick.dust_error, r"A_\mathrm{dust}")
    files = {"base": "cmb_r0.txt", "tensor": "tensor_r1.txt"}
    settings = {
        "likelihood": {"bandpowers": likelihood},
        "theory": {f"{_PARTS}.TensorTemplate": files},
        "params": parameters,
        "sampler": {"mcmc": {"Rminus1_stop": 0.02}},
        "output": "chains/r",
    }
    notes = (
        f"# {_HEADER}\n# Run it with: cobaya-run fit_r.yaml\n"
        "# The folder can be moved. Its files are sought beside this one, in the working folder,\n"
        "# and only then where they were written.\n"
        "# To vary the cosmology too, put this in place of the theory. Less gives low lensing:\n"
        "#   camb: {extra_args: {lmax: 2500, lens_potential_accuracy: 1}}\n"
    )
    write_text(folder / "fit_r.yaml", notes + yaml.safe_dump(settings, sort_keys=False))

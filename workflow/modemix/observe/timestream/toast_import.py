"""Pointing files from TOAST observations, in the conventions of TOAST's StokesWeights."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.observe.timestream.scan import Block, Detectors
from modemix.spectra import Array


@dataclass(frozen=True)
class ToastKeys:
    """Where an observation keeps things. The defaults are those of TOAST's FilterBin."""

    view: str | None = "throw"  #: the intervals that are filtered; None for one whole sweep
    boresight: str = "boresight_radec"
    times: str = "times"
    azimuth: str | None = "azimuth"  #: None if there is none; then filter in time
    hwp_angle: str | None = "hwp_angle"  #: used if present
    shared_flags: str | None = "flags"  #: used if present
    det_flags: str | None = "flags"  #: used if present
    noise_model: str | None = "noise_model"  #: used if present; else all weights are 1
    shared_flag_mask: int = 15
    det_flag_mask: int = 7
    splits: int | None = None  #: deal the observations out in turn to so many splits
    det_mask: int = 7  #: detectors with any of these bits are left out


def import_toast(data: Any, path: str | Path, **keys: Any) -> None:
    """Write the pointing of TOAST observations as one receiver's pointing file.

    Parameters
    ----------
    data
        A `toast.Data`, one observation or several, all in this process. Demodulated ones are
        refused.
    path
        The HDF5 file to write.
    **keys
        Where the observations keep things, if that differs from the defaults of TOAST's
        `FilterBin`: `view`, `boresight`, `times`, `azimuth`, `hwp_angle`, `shared_flags`,
        `det_flags`, `noise_model`, `shared_flag_mask`, `det_flag_mask` and `det_mask`. With
        `splits`, a number, the observations are dealt out in turn to so many splits of the data.
    """
    chosen = _toast_keys(keys)
    if getattr(getattr(data, "comm", None), "world_size", 1) > 1:
        raise InputError(
            f"{path}: the TOAST data is spread over MPI ranks. "
            "Save it with toast.ops.SaveHDF5, and run `modemix import-toast` on the files."
        )
    observations = [data] if hasattr(data, "telescope") else getattr(data, "obs", data)
    write_pointing(path, (_convert(one, chosen, i) for i, one in enumerate(observations)))


def import_toast_files(paths: Iterable[str | Path], out: str | Path, **keys: Any) -> None:
    """Write the pointing of TOAST's HDF5 observation files as one receiver's pointing file.

    Parameters
    ----------
    paths
        The files that `toast.ops.SaveHDF5` wrote. One is loaded at a time.
    out
        The HDF5 file to write.
    **keys
        As for `import_toast`.
    """
    files = [Path(path) for path in paths]
    for path in files:
        if not path.is_file():
            raise InputError(f"{path}: not a file. Give the observation files that TOAST saved.")
        if path.resolve() == Path(out).resolve():
            raise InputError(f"{out}: it is one of the TOAST files. Give the output another name.")
    import_toast(_load(files, _toast_keys(keys)), out, **keys)


def _toast_keys(keys: dict[str, Any]) -> ToastKeys:
    chosen = ToastKeys(**keys)
    if "azel" in chosen.boresight:
        raise InputError(
            f"boresight: {chosen.boresight} is in the horizon's frame, which no sky is fixed in. "
            "Set the option boresight to the pointing in the maps' frame, such as boresight_radec."
        )
    return chosen


def _load(paths: list[Path], keys: ToastKeys) -> Iterator[Any]:
    try:
        import toast
        import toast.io
    except ImportError as error:
        raise InputError(
            f"Reading TOAST files needs TOAST ({error}). Run pip install 'modemix[toast]'."
        ) from error
    for path in paths:
        try:
            # An empty list would load every timestream, and a name that is absent loads none.
            observation = toast.io.load_hdf5(
                str(path), toast.Comm(), detdata=[keys.det_flags or ""], force_serial=True
            )
        except (OSError, KeyError, RuntimeError, ValueError, AssertionError) as error:
            raise InputError(
                f"{path}: TOAST cannot load it as an observation ({' '.join(str(error).split())}). "
                "Give a file that toast.ops.SaveHDF5 wrote."
            ) from error
        yield observation


def _convert(observation: Any, keys: ToastKeys, index: int) -> Block:
    names = observation.select_local_detectors(flagmask=keys.det_mask)
    _refuse_pseudo_detectors(observation, names)
    samples, shared = observation.n_local_samples, observation.shared

    def has(option: str, holder: Any) -> bool:
        """A default key may be absent. One that the user chose may not."""
        key = getattr(keys, option)
        if key not in (None, getattr(ToastKeys, option)):
            _require(observation, holder, key, option)
        return key is not None and key in holder

    def series(option: str) -> Array:
        key = getattr(keys, option)
        if key is None:
            return np.zeros(samples)
        return np.array(_require(observation, shared, key, option).data, dtype=np.float64)

    flags = np.zeros((len(names), samples), dtype=bool)
    if has("shared_flags", shared):
        flags |= (shared[keys.shared_flags].data & keys.shared_flag_mask) != 0
    if has("det_flags", observation.detdata):
        for row, name in zip(flags, names, strict=True):
            row |= (observation.detdata[keys.det_flags][name] & keys.det_flag_mask) != 0
    sweeps = [(0, samples)]
    if keys.view is not None:
        view = _require(observation, observation.intervals, keys.view, "view")
        sweeps = [(interval.first, interval.last) for interval in view]
    has_plate = has("hwp_angle", shared)
    noise = observation[keys.noise_model] if has("noise_model", observation) else None
    return Block(
        detectors=_detectors(observation, names, noise, has_plate),
        boresight=series("boresight"),
        plate=series("hwp_angle") if has_plate else np.zeros(samples),
        azimuth=series("azimuth"),
        time=series("times"),
        sweeps=np.array(sweeps, dtype=np.int64).reshape(-1, 2),
        flags=flags,
        splits=index % keys.splits if keys.splits else None,
    )


def _refuse_pseudo_detectors(observation: Any, names: list[str]) -> None:
    """Their quaternions are those of real detectors, but their Stokes weights are not."""
    if found := [name for name in names if re.match(r"demod\d[ri]?_", name)]:
        raise InputError(
            f"TOAST observation {observation.name}: it is demodulated, with pseudo-detectors such "
            f"as {found[0]}, and the built-in mapmaker knows only real ones. Import the data from "
            "before Demodulate if they are filtered there, and else use kind: python or matrix."
        )


def _detectors(observation: Any, names: list[str], noise: Any, has_plate: bool) -> Detectors:
    table = observation.telescope.focalplane.detector_data
    row_of = {name: row for row, name in enumerate(table["name"])}
    table = table[np.array([row_of[name] for name in names], dtype=int)]
    angle, leakage, weight = np.zeros(len(names)), np.zeros(len(names)), np.ones(len(names))
    if has_plate:
        # TOAST's plate turns from the focal plane's x axis, and gamma is the detector's from it.
        angle = -2 * _require(observation, table.columns, "gamma", "hwp_angle").to_value("rad")
    if "pol_leakage" in table.colnames:
        leakage = np.asarray(table["pol_leakage"], dtype=np.float64)
    if noise is not None:
        weight = np.array([noise.detector_weight(name).to_value("K-2") for name in names])
    quats = np.asarray(table["quat"], dtype=np.float64).reshape(-1, 4)
    return Detectors(quats, angle, (1 - leakage) / (1 + leakage), weight)


def _require(observation: Any, holder: Any, key: str, option: str) -> Any:
    present = sorted(str(name) for name in holder)
    if key not in present:
        raise InputError(
            f"TOAST observation {observation.name}: it has no {key!r}, only "
            f"{', '.join(present)}. Set the option {option} to suit it."
        )
    return holder[key]

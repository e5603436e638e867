"""Pointing files from TOAST observations, in the conventions of TOAST's StokesWeights."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.importers.toast_detectors import Bands, chosen_detectors
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.observe.timestream.scans import scan
from modemix.observe.timestream.scans.scan import Block, Detectors
from modemix.spectra import Array

log = logging.getLogger("modemix")

#: What the pseudo-detectors of `Demodulate` read, by their frame and the start of their names.
_STOKES = {
    "sky": {"demod0": scan.INTENSITY, "demod4r": scan.SKY_Q, "demod4i": scan.SKY_U},
    "focal_plane": {"demod0": scan.INTENSITY, "demod4r": scan.PLANE_Q, "demod4i": scan.PLANE_U},
}
#: Those from twice the plate's frequency, which see no sky.
_BLIND = ("demod2r_", "demod2i_")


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
    demodulation_frame: str | None = None  #: of demodulated Q and U: sky or focal_plane
    band: float | str | None = None  #: the GHz of `bandcenter`, or a name in the column `band`
    detectors: str | Sequence[str] | None = None  #: their names, or a pattern such as w01_*
    filter_shared_flag_mask: int | None = None  #: the filters', if it is not the map's
    filter_det_flag_mask: int | None = None  #: likewise


def import_toast(data: Any, path: str | Path, **keys: Any) -> None:
    """Write the pointing of TOAST observations as one receiver's pointing file.

    Parameters
    ----------
    data
        A `toast.Data`, one observation or several, all in this process. They may be demodulated.
    path
        The HDF5 file to write.
    **keys
        Where the observations keep things, if that differs from the defaults of TOAST's
        `FilterBin`: `view`, `boresight`, `times`, `azimuth`, `hwp_angle`, `shared_flags`,
        `det_flags`, `noise_model`, `shared_flag_mask`, `det_flag_mask` and `det_mask`. With
        `splits`, a number, the observations are dealt out in turn to so many splits of the data.
        `demodulation_frame` is "sky" if `Demodulate` had Stokes weights in the frame of the maps,
        and "focal_plane" if it had them in that of the horizon. If it is not given, "sky" is
        assumed with a warning. `band` keeps the detectors of one band, by its frequency in GHz or
        its name, and is needed if there are several. `detectors` keeps those of a list of names,
        or of a pattern such as "w01_*". The two flag masks are the mapmaker's. If the filters have
        others, give those as `filter_shared_flag_mask` and `filter_det_flag_mask`.
    """
    chosen = _toast_keys(keys)

    def in_one_process(holder: Any) -> Any:
        if getattr(getattr(holder, "comm", None), "world_size", 1) > 1:
            raise InputError(
                f"{path}: the TOAST data is spread over MPI ranks. Save it with "
                "toast.ops.SaveHDF5, and run `modemix import-toast` on the files, without MPI."
            )
        return holder

    in_one_process(data)
    observations = [data] if hasattr(data, "telescope") else getattr(data, "obs", data)
    write_pointing(path, _blocks(map(in_one_process, observations), chosen))


def _blocks(observations: Iterable[Any], keys: ToastKeys) -> Iterator[Block]:
    """An observation that has none of the chosen detectors is left out."""
    bands, count, unweighted = Bands(), 0, []
    for observation in observations:
        names = observation.select_local_detectors(flagmask=keys.det_mask)
        names = [name for name in names if not name.startswith(_BLIND)]
        names = chosen_detectors(observation, names, keys.band, keys.detectors)
        bands.require_one(observation, names)
        if names or (keys.band is None and keys.detectors is None):
            unweighted += [observation.name] * bool(
                keys.noise_model and keys.noise_model not in observation
            )
            yield _convert(observation, names, keys, count)
            count += 1
    if not count and (keys.band is not None or keys.detectors is not None):
        raise InputError("band, detectors: they leave no detector in any observation. Widen them.")
    if 0 < len(unweighted) < count:
        raise InputError(
            f"TOAST observation {unweighted[0]}: it has no {keys.noise_model!r}, and others have, "
            "so their weights cannot be added. Give it one, or set the option noise_model to none."
        )
    if unweighted:
        log.warning(
            "Warning: the observations have no %r, so all detectors get the same weight. If your "
            "mapmaker weights them, set the option noise_model to its key. If not, set it to none.",
            keys.noise_model,
        )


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
    if chosen.demodulation_frame not in (None, *_STOKES):
        raise InputError(
            f"demodulation_frame: it is {chosen.demodulation_frame!r}. Give sky or focal_plane."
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


def _convert(observation: Any, names: list[str], keys: ToastKeys, index: int) -> Block:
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

    def flagged(shared_mask: int, own_mask: int) -> Array:
        flags = np.zeros((len(names), samples), dtype=bool)
        if has("shared_flags", shared):
            flags |= (shared[keys.shared_flags].data & shared_mask) != 0
        if has("det_flags", observation.detdata):
            for row, name in zip(flags, names, strict=True):
                row |= (observation.detdata[keys.det_flags][name] & own_mask) != 0
        return flags

    masks = [keys.shared_flag_mask, keys.det_flag_mask]
    given = keys.filter_shared_flag_mask, keys.filter_det_flag_mask
    of_filters = [mask if own is None else own for own, mask in zip(given, masks, strict=True)]
    sweeps = [(0, samples)]
    if keys.view is not None:
        view = _require(observation, observation.intervals, keys.view, "view")
        sweeps = [(interval.first, interval.last) for interval in view]
    has_plate = has("hwp_angle", shared)
    noise = observation[keys.noise_model] if has("noise_model", observation) else None
    stokes = _stokes(observation, names, keys.demodulation_frame or "sky")
    if stokes is not None and keys.demodulation_frame is None and index == 0:
        log.warning(
            "Warning: the data are demodulated, and their Q and U are taken to be in the frame of "
            "the maps. If Demodulate worked in the horizon's, set demodulation_frame=focal_plane."
        )
    return Block(
        detectors=_detectors(observation, names, noise, has_plate, stokes),
        boresight=series("boresight"),
        plate=series("hwp_angle") if has_plate else np.zeros(samples),
        azimuth=series("azimuth"),
        time=series("times"),
        sweeps=np.array(sweeps, dtype=np.int64).reshape(-1, 2),
        flags=flagged(*masks),
        filter_flags=None if of_filters == masks else flagged(*of_filters),
        splits=index % keys.splits if keys.splits else None,
        azimuth_range=_azimuth_range(observation) if keys.azimuth else None,
    )


def _stokes(observation: Any, names: list[str], frame: str) -> Array | None:
    """What each pseudo-detector reads, or None if the detectors are real."""
    found = [_STOKES[frame].get(name.partition("_")[0]) for name in names]
    if set(found) <= {None}:
        return None
    if set(found) != set(_STOKES[frame].values()):
        raise InputError(
            f"TOAST observation {observation.name}: it is demodulated, but its detectors are not "
            "demod0, demod4r and demod4i ones. Run Demodulate with mode='IQU'."
        )
    return np.array(found)


def _azimuth_range(observation: Any) -> Array | None:
    """That of FilterBin's ground templates."""
    if "scan_min_az" not in observation or "scan_max_az" not in observation:
        return None
    ends = np.array([observation[key].to_value("rad") for key in ("scan_min_az", "scan_max_az")])
    return ends if 0 < ends[1] - ends[0] <= 2 * np.pi else None


def _detectors(
    observation: Any, names: list[str], noise: Any, has_plate: bool, stokes: Array | None
) -> Detectors:
    table = observation.telescope.focalplane.detector_data
    row_of = {name: row for row, name in enumerate(table["name"])}
    table = table[np.array([row_of[name] for name in names], dtype=int)]
    angle, leakage, weight = np.zeros(len(names)), np.zeros(len(names)), np.ones(len(names))
    if has_plate and stokes is None:
        # TOAST's plate turns from the focal plane's x axis, and gamma is the detector's from it.
        angle = -2 * _require(observation, table.columns, "gamma", "hwp_angle").to_value("rad")
    if "pol_leakage" in table.colnames:
        leakage = np.asarray(table["pol_leakage"], dtype=np.float64)
    if noise is not None:
        weight = np.array([noise.detector_weight(name).to_value("K-2") for name in names])
    quats = np.asarray(table["quat"], dtype=np.float64).reshape(-1, 4)
    plane = Detectors(quats, angle, (1 - leakage) / (1 + leakage), weight)
    if stokes is None:
        return plane
    # StokesWeightsDemod takes the efficiency from another column than StokesWeights does.
    efficiency = table["pol_efficiency"] if "pol_efficiency" in table.colnames else 1
    return replace(plane, efficiency=np.full(len(names), efficiency, np.float64), stokes=stokes)


def _require(observation: Any, holder: Any, key: str, option: str) -> Any:
    present = sorted(str(name) for name in holder)
    if key not in present:
        raise InputError(
            f"TOAST observation {observation.name}: it has no {key!r}, only "
            f"{', '.join(present)}. Set the option {option} to suit it."
        )
    return holder[key]

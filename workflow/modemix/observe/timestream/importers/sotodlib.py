"""Pointing files from sotodlib's observations, in the conventions of its `coords.P`."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.observe.timestream.scans.scan import Block, Detectors, pseudo_detectors, ranges_of
from modemix.spectra import Array

log = logging.getLogger("modemix")

#: A field's name or dotted path, or a function of the observation.
Source: TypeAlias = str | Callable[[Any], Any]
#: Where sotodlib's mapmaker finds its cuts, and the white noise of the demodulated Q.
_CUTS, _NOISE = "glitch_flags", "preprocess.noiseQ_mapmaking.psd"
_USUAL_CUTS, _DIRECTIONS = ("turnarounds", "glitches"), ("left_scan", "right_scan")


def import_sotodlib(
    observations: Any,
    path: str | Path,
    *,
    cuts: Source | list[str] | None = None,
    filter_flags: Source | list[str] | None = None,
    weights: Source | None = None,
    knee: Source | None = None,
    slope: Source | None = None,
    splits: int | Source | None = None,
    sight: Source | None = None,
    exclude_turnarounds: bool = False,
    demodulated: bool = False,
) -> None:
    """Write the pointing of sotodlib's observations as one receiver's pointing file.

    An argument that says where something is takes a field's name, a dotted path such as
    "preprocess.glitches.glitch_flags", or a function of the observation. Flags may be a list too,
    and their names are also looked for in `flags`.

    Parameters
    ----------
    observations
        One `AxisManager` or several, of one band. With a generator, only one is in memory at a
        time. Each needs `timestamps`, `boresight`, `focal_plane`, and the flags `left_scan` and
        `right_scan`. If it has `hwp_angle`, γ is reflected as by `P.for_tod(hwp=True)`.
    path
        The HDF5 file to write.
    cuts
        The samples that the map leaves out. By default `glitch_flags`, as for sotodlib's mapmaker,
        or else `turnarounds` and `glitches`.
    filter_flags
        The samples that the filters do not use, such as the `mask` of `subscan_polyfilter`. By
        default they use all.
    weights
        Each detector's inverse variance, (detectors,). By default the field `det_weights`, or the
        mapmaker's, from `preprocess.noiseQ_mapmaking.psd`, or else equal ones with a warning.
    knee, slope
        Each detector's, for the filter `counter_1_over_f`, (detectors,). The knee is in Hz.
    splits
        Each observation's split, as a whole number. Or a number of splits, to which the
        observations are dealt out in turn.
    sight
        The boresight as a `CelestialSightLine`. By default that of `P.for_tod`, with the
        observation's `site` and `weather` if it has them.
    exclude_turnarounds
        As for `subscan_polyfilter`: whether the subscans end where the turnarounds begin.
    demodulated
        Write pseudo-detectors, for simulations that scan the sky straight into `dsT`, `demodQ` and
        `demodU`.

    Raises
    ------
    InputError
        If a field is missing or not understood. The message names it, and the observation.
    """

    def blocks() -> Iterator[Block]:
        bands, unweighted = set[str](), set[bool]()
        several = isinstance(observations, Iterable) and not hasattr(observations, "_fields")
        for index, manager in enumerate(observations if several else [observations]):
            one = _Observation(manager, index)
            one.require_one_band(bands)
            weight = one.weights(weights)
            if len(unweighted := unweighted | {weight is None}) > 1:
                raise one.problem("only some observations have weights. Give them as weights.")
            block = one.block(sight, cuts, filter_flags, exclude_turnarounds)
            plane = replace(
                block.detectors,
                weight=block.detectors.weight if weight is None else weight,
                knee=one.numbers(knee, "knee"),
                slope=one.numbers(slope, "slope"),
            )
            block = replace(block, detectors=plane, splits=one.split(splits))
            yield pseudo_detectors(block, on_sky=False) if demodulated else block
        if True in unweighted:
            log.warning(
                "Warning: the observations have no %s, so all detectors get the same weight. If "
                "your mapmaker weights them, give weights.",
                _NOISE,
            )

    write_pointing(path, blocks())


@dataclass(frozen=True)
class _Observation:
    manager: Any
    index: int

    def __post_init__(self) -> None:
        if not hasattr(self.manager, "_fields"):
            raise self.problem(f"it is a {type(self.manager).__name__}. Give AxisManagers.")
        for name in ("dets", "samps", "timestamps", "boresight.az", "focal_plane.xi"):
            if self.find(name) is None:
                raise self.problem(f"it has no {name}. Load it with its pointing and focal plane.")

    def problem(self, text: str) -> InputError:
        name = self.find("obs_info.obs_id")
        return InputError(f"sotodlib observation {self.index if name is None else name}: {text}")

    def find(self, path: str) -> Any:
        found = self.manager
        for name in path.split("."):
            found = found[name] if hasattr(found, "_fields") and name in found else None
        return found

    def take(self, source: Source, option: str) -> Any:
        if callable(source):
            return source(self.manager)
        if not isinstance(source, str):
            raise InputError(f"{option}: give a field's name, or a function of the observation.")
        for path in (source, f"flags.{source}"):
            if (found := self.find(path)) is not None:
                return found
        raise self.problem(f"it has no field {source!r}. Set {option} to one that it has.")

    def numbers(self, source: Source | None, option: str) -> Array | None:
        if source is None:
            return None
        values, count = np.asarray(self.take(source, option)), self.manager.dets.count
        if values.dtype.kind not in "iuf" or values.shape not in ((), (count,)):
            raise self.problem(
                f"{option} is {values.dtype} of shape {values.shape}. Give {count} numbers."
            )
        return np.broadcast_to(values.astype(np.float64), count)

    def flags(self, sources: Source | list[str], option: str) -> Array:
        union = np.zeros((self.manager.dets.count, self.manager.samps.count), dtype=bool)
        for source in sources if isinstance(sources, list | tuple) else [sources]:
            found = self.take(source, option)
            mask = np.asarray(found.mask() if callable(getattr(found, "mask", None)) else found)
            if mask.dtype == bool and mask.shape == union.shape[:1] != union.shape[1:]:
                mask = mask[:, None]
            elif mask.dtype != bool or mask.shape not in (union.shape, union.shape[1:]):
                raise self.problem(
                    f"{option}: {source} is {mask.dtype} of shape {mask.shape}. Give Ranges or "
                    f"booleans, for {union.shape[0]} detectors, {union.shape[1]} samples or both."
                )
            union |= mask
        return union

    def require_one_band(self, bands: set[str]) -> None:
        """`bands` are those so far."""
        if (own := self.find("det_info.wafer.bandpass")) is not None:
            bands |= {*map(str, own)}
        if len(bands) > 1:
            raise self.problem(
                f"det_info.wafer.bandpass has {' and '.join(sorted(bands))}, and a receiver has "
                "one band. Restrict the detectors to one, and import each by itself."
            )

    def weights(self, source: Source | None) -> Array | None:
        if source is None and self.find("det_weights") is not None:
            source = "det_weights"
        if source is not None or self.find(_NOISE) is None:
            return self.numbers(source, "weights")
        return self.numbers(lambda _: np.asarray(self.find(_NOISE), np.float64) ** -2, _NOISE)

    def _usual_cuts(self) -> list[str]:
        names = list(getattr(self.find("flags"), "_fields", ()))
        if _CUTS in names:
            return [_CUTS]
        if others := sorted({*names} - {*_USUAL_CUTS, *_DIRECTIONS}):
            raise self.problem(
                f"it has no {_CUTS}, and it is not clear whether the map leaves out the flags "
                f"{', '.join(others)}. List those that it does as cuts."
            )
        return [name for name in names if name in _USUAL_CUTS]

    def _shared(self, name: str) -> Array:
        if self.find(f"flags.{name}") is None:
            raise self.problem(f"it has no flag {name}. Run tod_ops.flags.get_turnaround_flags.")
        flags = self.flags(f"flags.{name}", "flags")
        if (flags != flags[:1]).any():
            raise self.problem(f"the flag {name} differs among detectors. Give one for all.")
        return np.asarray(flags.any(axis=0))

    def _sweeps(self, cuts: Array, exclude_turnarounds: bool) -> Array:
        """Those of `subscan_polyfilter`, which adds one before the first and after the last."""
        left, right = map(self._shared, _DIRECTIONS)
        scans = [(left | right) & ~self._shared("turnarounds")] if exclude_turnarounds else []
        inner = np.concatenate([ranges_of(one) for one in scans or (left, right)])
        if not len(inner):
            raise self.problem("left_scan and right_scan hold no sample. Leave it out.")
        inner = inner[np.argsort(inner[:, 0])]
        for start, stop in zip(inner[:-1, 1], inner[1:, 0], strict=True):
            if not cuts[:, start:stop].all():
                raise self.problem(
                    f"samples {start} to {stop} are in no subscan, and the cuts keep some of them. "
                    "Add the turnarounds to cuts."
                )
        return np.array([(0, inner[0, 0]), *inner, (inner[-1, 1], len(left))], dtype=np.int64)

    def _projection(self, sight: Source | None, has_plate: bool) -> Any:
        try:
            from sotodlib import coords
            from sotodlib.coords.healpix_utils import get_geometry
        except ImportError as error:
            raise InputError(
                f"Importing needs sotodlib ({error}). Run pip install 'modemix[sotodlib]'."
            ) from error
        if sight is None and self.find("wobble_params") is not None:
            raise self.problem(
                "it has wobble_params, by which the mapmaker may deflect the boresight. Give the "
                "line of sight that yours uses as sight."
            )
        for name in ("xi", "eta", "gamma"):
            angles = self.find(f"focal_plane.{name}")
            if angles is not None and not np.isfinite(angles).all():
                raise self.problem(f"focal_plane.{name} is not finite. Drop those detectors.")
        place = {name: self.find(name) for name in ("site", "weather")}
        return coords.P.for_tod(
            self.manager,
            sight=None if sight is None else self.take(sight, "sight"),
            geom=get_geometry(1),
            hwp=has_plate,
            **{name: np.ravel(own)[0] for name, own in place.items() if own is not None},
        )

    def block(
        self,
        sight: Source | None,
        cuts: Source | list[str] | None,
        filter_flags: Source | list[str] | None,
        exclude_turnarounds: bool,
    ) -> Block:
        """With equal weights."""
        plate, time = self.find("hwp_angle"), np.asarray(self.manager.timestamps, np.float64)
        projection = self._projection(sight, plate is not None)
        gain, efficiency = np.asarray(projection.fp.resps, np.float64).T
        if (gain != 1).any():
            raise self.problem("focal_plane.T is not 1. Calibrate the detectors, and remove it.")
        # Its quaternions have the scalar first.
        quats, boresight = (
            np.roll(np.array(one, np.float64).reshape(-1, 4), -1, axis=1)
            for one in (projection.fp.quats, projection.sight.Q)
        )
        flags = self.flags(self._usual_cuts() if cuts is None else cuts, "cuts")
        unfitted = self.flags([] if filter_flags is None else filter_flags, "filter_flags")
        azimuth = np.asarray(self.manager.boresight.az, np.float64)
        ends = np.array([np.nanmin(azimuth), np.nanmax(azimuth)])
        return Block(
            detectors=Detectors(quats, np.zeros(len(quats)), efficiency, np.ones(len(quats))),
            boresight=boresight,
            plate=np.zeros(len(time)) if plate is None else np.asarray(plate, np.float64),
            azimuth=azimuth,
            time=time,
            sweeps=self._sweeps(flags, exclude_turnarounds),
            flags=flags,
            azimuth_range=ends if 0 < ends[1] - ends[0] <= 2 * np.pi else None,
            filter_flags=None if np.array_equal(unfitted, flags) else unfitted,
        )

    def split(self, splits: int | Source | None) -> int | None:
        if isinstance(splits, int | np.integer):
            if splits < 2:
                raise InputError(f"splits: it is {splits}. Give 2 or more, or leave it out.")
            return self.index % int(splits)
        if splits is None:
            return None
        label = np.asarray(self.take(splits, "splits"))
        if label.shape or label.dtype.kind not in "biu":
            raise self.problem(f"splits gives {label}. Give one whole number for an observation.")
        return int(label)

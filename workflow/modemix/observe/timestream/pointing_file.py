"""One receiver's pointing in an HDF5 file, streamed in blocks. docs/formats.md has the format."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from modemix.errors import InputError
from modemix.files.atomic import atomic_path
from modemix.files.notes import note
from modemix.observe.timestream.scans.scan import (
    SAME_SIGHT,
    STOKES,
    Block,
    Detectors,
    is_unit,
    sights_of,
    unused,
)
from modemix.spectra import Array

FORMAT = "modemix-pointing"
VERSION = 4
#: The version that added each dataset. A file is written as the lowest that holds it.
_SINCE = {"splits": 2, "stokes": 3, "azimuth_range": 3, "filter_flags": 4, "knee": 4, "slope": 4}
#: Detector samples in a block, unless one detector's sweep alone has more.
BLOCK_SAMPLES = 250_000
_REQUIRED = "boresight", "quats", "time", "azimuth", "sweeps"
_OPTIONAL = {"plate": 0, "flags": 0, "angle": 0, "efficiency": 1, "weight": 1}


class PointingFile:
    """A `Scan` that reads each block from disk. h5py's own lock makes it safe for threads."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.files: list[Path] = [self.path]
        with _reading(self.path):
            # Many cluster file systems have no locks, and nobody writes in place.
            self._file = h5py.File(self.path, "r", locking=False)
            groups = _observations(self._file, self.path).items()
            every = [
                _Observation(group, f"{self.path}, observation {name}") for name, group in groups
            ]
        self._observations = [one for one in every if len(one.detectors.quats) and len(one.sweeps)]
        self._runs = [run for observation in self._observations for run in observation.runs()]
        self._first_sweeps = np.cumsum([0] + [len(one.sweeps) for one in self._observations])
        if len({one.labels is None for one in self._observations}) > 1:
            raise InputError(f"{self.path}: only some observations have splits. Give them for all.")
        if len({one.detectors.stokes is None for one in self._observations}) > 1:
            raise InputError(
                f"{self.path}: only some observations are demodulated. Give stokes for all."
            )
        if not self._runs:
            raise InputError(f"{self.path}: there is no sweep with a detector in it. Add sweeps.")
        self._starts = np.cumsum([0] + [run.parts for run in self._runs])

    def describe(self) -> None:
        """Note what it holds, what it lacks, and what of it is not used."""
        path, every = self.path, self._observations
        note.taken(
            "%s: read %d observations with %d sweeps, up to %d detectors and %s splits",
            *(path, len(every), len(self.sizes), self.observation_sizes[:, 1].max()),
            "no" if self.labels is None else len(np.unique(self.labels)),
        )
        names = [set(one.names) for one in every]
        for name, value in _OPTIONAL.items():
            if any(name not in own for own in names):
                note.assumed("%s: it has no %s, so that is %d", path, name, value, usual=True)
        if unknown := set.union(*names) - {*_OPTIONAL, *_SINCE, *_REQUIRED}:
            note.left("%s: these datasets are not used: %s", path, ", ".join(sorted(unknown)))

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def samples(self) -> int:
        return sum(run.samples for run in self._runs)

    def block(self, index: int) -> Block:
        if not 0 <= index < len(self):
            raise IndexError(f"block {index} of {len(self)}")
        which = int(np.searchsorted(self._starts, index, side="right")) - 1
        with _reading(self.path):
            return self._runs[which].block(index - int(self._starts[which]))

    @cached_property
    def labels(self) -> Array | None:
        each = [one.labels for one in self._observations if one.labels is not None]
        return np.concatenate(each) if each else None

    @cached_property
    def sizes(self) -> Array:
        return np.array(
            [
                (one.pairs.max() + 1, len(one.pairs), stop - start)
                for one in self._observations
                for start, stop in one.sweeps
            ]
        )

    def sweep(self, index: int, pairs: Array) -> Block:
        which = int(np.searchsorted(self._first_sweeps, index, side="right")) - 1
        observation, own = self._observations[which], index - self._first_sweeps[which]
        rows = np.flatnonzero(np.isin(observation.pairs, pairs))
        with _reading(self.path):
            return observation.block(observation.sweeps[own : own + 1], rows)

    @property
    def observations(self) -> Array:
        return np.repeat(np.arange(len(self._observations)), np.diff(self._first_sweeps))

    @property
    def observation_sizes(self) -> Array:
        each = self._observations
        return np.array([(one.pairs.max() + 1, len(one.pairs), one.length) for one in each])

    def observation(self, index: int, pairs: Array) -> Block:
        one = self._observations[index]
        with _reading(self.path):
            return one.block(one.sweeps, np.flatnonzero(np.isin(one.pairs, pairs)), whole=True)


def write_pointing(path: str | Path, blocks: Iterable[Block]) -> None:
    """Save one receiver's pointing as an HDF5 file, for the `timestream` observer.

    Parameters
    ----------
    path
        The file to write. One that exists is replaced, once the new one is complete.
    blocks
        A `Block` of any size for each observation. With a generator, only one is in memory at a
        time.

    Raises
    ------
    InputError
        If there is no block, or if a shape, a sweep, a detector or an unflagged sample is invalid.
    """
    with atomic_path(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
        file.attrs.update(format=FORMAT, version=1)
        observations = file.create_group("observations")
        for index, block in enumerate(blocks):
            group = observations.create_group(f"{index:06d}")
            for name, values in {**vars(block.detectors), **vars(block)}.items():
                if name in ("flags", "filter_flags") and values is not None:
                    _write_flags(group, name, values)
                elif name != "detectors" and values is not None:
                    group[name] = np.asarray(values)
            needed = (_SINCE.get(name, 1) for name in group)
            file.attrs["version"] = max(file.attrs["version"], *needed)
            for run in _Observation(group, f"{path}, observation {index}").runs():
                for part in range(run.parts):
                    run.block(part)
        if not len(observations):
            raise InputError(f"{path}: there is no observation to write. Give at least one.")


def _write_flags(group: h5py.Group, name: str, given: Array) -> None:
    flags = np.asarray(given, dtype=bool).view(np.uint8)
    if flags.any() or (name not in _OPTIONAL and flags.size):
        chunks = tuple(np.minimum(flags.shape, (16, 4096)[-flags.ndim :]))
        group.create_dataset(name, data=flags, chunks=chunks, compression="gzip")


class _Observation:
    """One group of the file, with everything checked but its samples."""

    def __init__(self, group: h5py.Group, where: str) -> None:
        self._group, self._where, self.names = group, where, list(group)
        samples, count = self._require("boresight", None, 4), self._require("quats", None, 4)
        for name in ("time", "azimuth", "plate"):
            self._require(name, samples)
        for name in ("angle", "efficiency", "weight"):
            self._require(name, count)
        self._flag_sets = ["flags", *{"filter_flags"}.intersection(self.names)]
        for name in self._flag_sets:
            self._require(name, count, samples)
        self._require("sweeps", None, 2)
        self.sweeps, rows = self._read_sweeps(samples)
        self.labels = self._read_labels(rows)
        self.detectors, self.length = self._read_detectors(count), samples
        self._azimuth_range = self._read_azimuth_range()

    @cached_property
    def pairs(self) -> Array:
        """For each detector, the number of its pair: those that share its line of sight."""
        sights = sights_of(self.detectors.quats)
        pairs = np.full(len(sights), -1)
        for row, sight in enumerate(sights):
            if pairs[row] < 0:
                near = np.linalg.norm(sights - sight, axis=1) < SAME_SIGHT
                pairs[near & (pairs < 0)] = pairs.max() + 1
        return pairs

    def runs(self) -> Iterator["_Run"]:
        """Consecutive sweeps, as many at a time as fit in a block with all detectors."""
        count, first = len(self.detectors.quats), 0
        stops = np.ascontiguousarray(self.sweeps[:, 1])
        while count and first < len(stops):
            reach = self.sweeps[first, 0] + BLOCK_SAMPLES // count
            last = max(first + 1, int(np.searchsorted(stops, reach, side="right")))
            yield _Run(self, self.sweeps[first:last])
            first = last

    def block(self, sweeps: Array, rows: Array | slice, *, whole: bool = False) -> Block:
        """From the first of the `sweeps` to the last, or with all samples if `whole`."""
        start, stop = (0, self.length) if whole else (int(sweeps[0, 0]), int(sweeps[-1, 1]))
        span, length = slice(start, stop), stop - start
        plane = self.detectors.some(rows)
        shape, is_dead = (len(plane.quats), length), plane.weight == 0
        fields = {name: self._read(name, (rows, span), shape) != 0 for name in self._flag_sets}
        for flags in fields.values():
            flags[is_dead] = True
        series = {
            name: self._read(name, span, length).astype(np.float64, copy=False)
            for name in ("boresight", "plate", "azimuth", "time")
        }
        block = Block(
            plane, sweeps=sweeps - start, azimuth_range=self._azimuth_range, **fields, **series
        )
        used = np.zeros(length, dtype=bool)
        for low, high in block.sweeps:
            used[low:high] = ~unused(block, slice(low, high)).all(axis=0)
        for name, values in series.items():
            good = is_unit(values) if name == "boresight" else np.isfinite(values)
            if len(bad := np.flatnonzero(used & ~good)):
                wanted = "a unit quaternion" if name == "boresight" else "finite"
                raise InputError(
                    f"{self._where}: {name} is {values[bad[0]]} at sample {start + bad[0]}, "
                    f"which is not {wanted}. Correct the sample, or flag it for all detectors"
                    f"{', in both sets of flags' * (len(fields) > 1)}."
                )
        return block

    def _require(self, name: str, *shape: int | None) -> int:
        """Check a dataset's shape, in which None is any length, and return its first length."""
        data = self._group.get(name) if isinstance(self._group, h5py.Group) else None
        if data is None and name in _OPTIONAL:
            return 0
        cure = f"Write numbers of shape {str(shape).replace('None', 'n')}."
        if not isinstance(data, h5py.Dataset):
            raise InputError(f"{self._where}: the dataset {name} is missing. {cure}")
        fits = data.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, data.shape, strict=True)
        )
        if not fits or data.dtype.kind not in "biuf":
            raise InputError(f"{self._where}: {name} is {data.dtype} of shape {data.shape}. {cure}")
        return int(data.shape[0])

    def _read(self, name: str, part: object, shape: int | tuple[int, int]) -> Array:
        data = self._group.get(name)
        return np.full(shape, _OPTIONAL[name], dtype=np.uint8) if data is None else data[part]

    def _read_labels(self, rows: Array) -> Array | None:
        if (data := self._group.get("splits")) is None:
            return None
        count = len(self._group["sweeps"])
        labels = np.asarray(data[()] if isinstance(data, h5py.Dataset) else "")
        if (
            labels.shape not in ((), (count,))
            or labels.dtype.kind not in "biuf"
            or (labels % 1).any()
        ):
            raise InputError(
                f"{self._where}: splits is {labels.dtype} of shape {labels.shape}. "
                f"Write a whole number for each of the {count} sweeps, or one for all."
            )
        return np.broadcast_to(labels.astype(np.int64), count)[rows]

    def _read_sweeps(self, samples: int) -> tuple[Array, Array]:
        """Those that are not empty, in order, and their rows in the file."""
        sweeps = self._group["sweeps"][:]
        starts, stops = sweeps.T
        inside = (starts >= 0) & (starts <= stops) & (stops <= samples)
        if len(bad := np.flatnonzero(~inside | (sweeps != np.round(sweeps)).any(axis=1))):
            raise InputError(
                f"{self._where}: sweep {bad[0]} is {sweeps[bad[0]].tolist()}. "
                f"Give sample indices [start, stop) from 0 to {samples}."
            )
        rows = np.flatnonzero(starts < stops)
        rows = rows[np.argsort(starts[rows])]
        sweeps = sweeps[rows].astype(np.int64)
        if len(bad := np.flatnonzero(sweeps[1:, 0] < sweeps[:-1, 1])):
            one, other = sweeps[bad[0] : bad[0] + 2].tolist()
            raise InputError(
                f"{self._where}: the sweeps {one} and {other} overlap. Put each sample in at most "
                "one sweep; a sweep's stop is the first sample after it."
            )
        return sweeps, rows

    def _read_detectors(self, count: int) -> Detectors:
        quats, angle, efficiency, weight = (
            self._read(name, slice(None), count).astype(np.float64)
            for name in ("quats", "angle", "efficiency", "weight")
        )
        noise = {
            name: self._group[name][:].astype(np.float64)
            for name in ("knee", "slope")
            if name in self.names and self._require(name, count)
        }
        for name, values, good, wanted in (
            ("quats", quats, is_unit(quats), "a unit quaternion"),
            ("angle", angle, np.isfinite(angle), "an angle in radians"),
            ("efficiency", efficiency, np.abs(efficiency) <= 2, "a fraction, not a percentage"),
            ("weight", weight, np.isfinite(weight) & (weight >= 0), "a finite number, at least 0"),
            *(
                (name, values, (weight == 0) | ((values > 0) & (values < np.inf)), "one above 0")
                for name, values in noise.items()
            ),
        ):
            if len(bad := np.flatnonzero(~good)):
                raise InputError(
                    f"{self._where}: {name} is {values[bad[0]]} for detector {bad[0]}. "
                    f"Give {wanted}."
                )
        return Detectors(quats, angle, efficiency, weight, self._read_stokes(count), **noise)

    def _read_stokes(self, count: int) -> Array | None:
        if "stokes" not in self._group:
            return None
        self._require("stokes", count)
        stokes = self._group["stokes"][:]
        if len(bad := np.flatnonzero(~np.isin(stokes, STOKES))):
            raise InputError(
                f"{self._where}: stokes is {stokes[bad[0]]} for detector {bad[0]}. Give 0 for I, "
                "1 and 2 for Q and U on the sky, or 3 and 4 for those in the focal plane."
            )
        return stokes.astype(np.int64)

    def _read_azimuth_range(self) -> Array | None:
        if "azimuth_range" not in self._group:
            return None
        self._require("azimuth_range", 2)
        ends = self._group["azimuth_range"][:].astype(np.float64)
        if not (np.abs(ends).max() < 4 * np.pi and 0 < ends[1] - ends[0] <= 2 * np.pi + 1e-6):
            raise InputError(
                f"{self._where}: azimuth_range is {ends.tolist()}. Give a rising pair of radians, "
                "at most 2π apart."
            )
        return ends


@dataclass(frozen=True)
class _Run:
    """Consecutive sweeps of an observation, whose detectors are shared out among blocks."""

    observation: _Observation
    sweeps: Array

    @property
    def _count(self) -> int:
        return len(self.observation.detectors.quats)

    @property
    def samples(self) -> int:
        return self._count * int(self.sweeps[-1, 1] - self.sweeps[0, 0])

    @property
    def parts(self) -> int:
        return min(self._count, -(-self.samples // BLOCK_SAMPLES))

    def block(self, part: int) -> Block:
        low, high = (self._count * edge // self.parts for edge in (part, part + 1))
        return self.observation.block(self.sweeps, slice(low, high))


def _observations(file: h5py.File, path: Path) -> h5py.Group:
    label, version = file.attrs.get("format"), file.attrs.get("version")
    label = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    if label != FORMAT or not isinstance(file.get("observations"), h5py.Group):
        raise InputError(
            f"{path}: not a pointing file, which has the attribute format = {FORMAT!r} and a "
            "group observations. Convert TOAST files with `modemix import-toast`."
        )
    if not any(np.array_equal(version, known) for known in range(1, VERSION + 1)):
        raise InputError(
            f"{path}: the format's version is {version}, and this modemix reads up to {VERSION}. "
            "Write the file again, or update modemix."
        )
    return file["observations"]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"observer.pointing: there is no file {path}. Check the path.") from error
    except OSError as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"observer.pointing: {path} cannot be read as HDF5 ({cause}). Write or copy it again."
        ) from error

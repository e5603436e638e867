"""The maps that `data` describes: the user's splits and template, or simulated ones."""

import logging
import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from modemix.bandpowers.leakage import template_sky
from modemix.bandpowers.simulated import observe_split, split_inverse
from modemix.config import parts
from modemix.config.data_settings import as_dust
from modemix.errors import InputError
from modemix.experiment import inputs
from modemix.experiment.experiment import MOST_UNSEEN, Experiment
from modemix.experiment.observing import Splitting
from modemix.files.maps.masks import frame_rotation
from modemix.grids import Car, Healpix
from modemix.observe.coverage import Coverage
from modemix.observe.interface import MapSkies, Part
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.sky.beams import gaussian_beam, pixel_window
from modemix.sky.models import Dust, frequency_of, lacks_frequency, lcdm_with
from modemix.sky.multipoles import Multipoles
from modemix.sky.resample import resample
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.spectra import LMIN, MIXED, Array, Spectra

log = logging.getLogger("modemix")
_NOTABLE_HOLES = 1e-3
# Splits are compared on about so many pixels. A copy may differ from its original by rounding.
_COMPARED, _ROUNDING = 20_000, 3e-7
# A number outside this range of GHz, such as band 1, is a label.
_FREQUENCIES = 10, 1500


def _frequency(band: str, receivers: Sequence[parts.Receiver]) -> float | None:
    """The mean of those that its receivers give, or else that of a name such as f090 or 90GHz."""
    if given := [(one.frequency, one.weight) for one in receivers if one.frequency]:
        values, weights = np.array(given).T
        return float(np.average(values, weights=weights))
    plain = re.fullmatch(r"f?(\d+\.?\d*)([_-]?ghz)?", band, re.IGNORECASE)
    low, high = _FREQUENCIES
    return float(plain[1]) if plain and low <= float(plain[1]) <= high else None


def _is_copy(one: Array, two: Array) -> bool:
    """Of maps (3, pixels), where both have data."""
    both = (one != 0) & (two != 0)
    difference, size = (np.linalg.norm(both * maps, axis=1) for maps in (one - two, one))
    return bool((difference <= _ROUNDING * size).all())


def _copies(paths: Sequence[str], maps: Sequence[Array]) -> list[str]:
    """Refuse splits that share their noise. If all are one map, it may have none."""
    same = [
        (one, two)
        for (one, first), (two, second) in combinations(zip(paths, maps, strict=True), 2)
        if _is_copy(first, second)
    ]
    if len(same) == len(paths) * (len(paths) - 1) // 2:
        return [
            f"data.splits: {paths[0]} and the other splits are all identical copies of one map. "
            "Any noise in it passes for sky, and has no error bar or null test. Unless the map is "
            "free of noise, give splits with independent noise."
        ]
    if same:
        raise InputError(
            f"data.splits: {same[0][1]} is an identical copy of {same[0][0]}, so their noise would "
            "pass for sky. Give splits with independent noise."
        )
    return []


class DataMaps:
    """The data of an experiment whose config has `data`. All maps are in μK."""

    def __init__(self, experiment: Experiment) -> None:
        assert experiment.config.data
        self._experiment, self._config = experiment, experiment.config
        self.settings = experiment.config.data

    @property
    def bands(self) -> list[str]:
        """Those that have data."""
        settings = self.settings
        return [band for band in self._config.bands if settings.simulate or band in settings.splits]

    @property
    def pairs(self) -> dict[str, tuple[str, str]]:
        """The pairs of those bands, by name."""
        return {name: two for name, two in self._config.pairs.items() if set(two) <= {*self.bands}}

    @property
    def frequencies(self) -> dict[str, float | None]:
        """Of each band in GHz, where it is known."""
        return {band: _frequency(band, self._config.receivers_in(band)) for band in self.bands}

    def fiducial(self, pairs: Iterable[tuple[str, str]]) -> Array:
        """The C_ℓ that the sample variance is of, (pairs, 6, ℓ)."""
        cmb = self._experiment.fiducial
        return cmb + self.settings.fiducial_dust.between(pairs, self.frequencies, cmb.shape[1])

    def check(self) -> list[str]:
        """Refuse bad files before any job, and return warnings about what may mislead."""
        if self.settings.simulate:
            self._simulated_spectra()
            self._simulated_dust().between(self.pairs.values(), self.frequencies, LMIN)
        self.fiducial(self.pairs.values())
        unknown = [band for band, frequency in self.frequencies.items() if frequency is None]
        return self._check_maps() + [
            f"receivers: {lacks_frequency(band)} Until then there are no files for BBPower, and "
            "dust cannot be fitted across bands."
            for band in unknown[:1]
        ]

    def _check_maps(self) -> list[str]:
        warnings, fields, samples = [], {}, {}
        for index, band in product(range(self.settings.simulation_count), self.settings.splits):
            for file in self.settings.files(band, index):
                self._split(file)
        for file in (file for band in self.settings.splits for file in self.settings.files(band)):
            maps = self._split(file).T
            samples[repr(file)] = maps[:, :: 1 + maps.shape[1] // _COMPARED].copy()
            fields[file.path] = present = bool(maps[0].any()), bool(maps[1:].any())
            for row, seen in enumerate((maps[0] != 0, np.asarray(maps[1:].any(axis=0)))):
                if present[row] or not any(present):
                    warnings += self._holes(file.path, row, seen)
        if len(set(fields.values())) > 1:
            lacking = min(fields, key=lambda path: sum(fields[path]))
            raise InputError(
                f"{lacking}: it has no {'polarization' if fields[lacking][0] else 'temperature'}, "
                "and other splits have. Give every split the same of I, Q and U."
            )
        if self.settings.template:
            warnings += self._holes(self.settings.template.file.path, 1, self._template_covers())
        warnings = warnings[:1] + [f"data.splits: so do {len(warnings) - 1} more."] * (
            len(warnings) > 1
        )
        if not all(present := next(iter(fields.values()), (True, True))):
            lacks, kept = ("polarization", "TT") if present[0] else ("temperature", "EE, BB and EB")
            warnings.append(
                f"data.splits: they have no {lacks}, so the bandpowers are {kept} alone."
            )
        for files in map(self.settings.files, self.settings.splits):
            warnings += _copies([one.path for one in files], [samples[repr(one)] for one in files])
        return warnings

    def _holes(self, path: str, row: int, seen: Array) -> list[str]:
        """Holes lower a map's power, and the matrices know only of the observer's own."""
        share = self._experiment.unseen_share(seen, slice(row, row + 1))
        name = ("temperature", "polarization")[row]
        text = f"{path}: it is unseen or zero on {share:.1%} of the {name} mask's weight"
        if share > MOST_UNSEEN:
            raise InputError(
                f"{text}, and that would pass for missing power. Shrink the mask to where every "
                "map has data, or make fewer and deeper splits."
            )
        warning = (
            f"{text}. Unless the observer leaves the same holes, bandpowers are that much low."
        )
        return [warning] * (share > _NOTABLE_HOLES)

    def _split(self, file: parts.MapFile) -> Array:
        config = self._config
        whole = inputs.in_microkelvin(file.load(file.path), file.units, config.grid, config.frame)
        return whole[:, self._experiment.pixels].T

    def splits(self, band: str, simulation: int | None = None) -> Array:
        """The user's maps of a band, or of a noise `simulation`: (splits, the mask's pixels, 3)."""
        return np.array([self._split(file) for file in self.settings.files(band, simulation)])

    @cached_property
    def _template(self) -> tuple[Array, Array | None]:
        """Its T on its own pixels, and the rotation into the config's frame, if one is needed."""
        assert self.settings.template
        file, frame = self.settings.template.file, inputs.FRAMES[self._config.frame]
        sky, grid = file.load(file.path), self._config.grid
        if isinstance(grid, Car) or isinstance(sky.grid, Car):
            return inputs.in_microkelvin(sky, file.units, grid, self._config.frame)[0], None
        rotation = frame_rotation(sky.frame, frame) if sky.frame not in (None, frame) else None
        return sky.in_microkelvin(file.units)[0], rotation

    def _template_covers(self) -> Array:
        """Whether the template has data at each of the mask's pixels."""
        temperature, rotation = self._template
        if self._config.geometry:
            return np.asarray(temperature[self._experiment.pixels] != 0)
        directions = self._config.grid.directions(self._experiment.pixels)
        own = Healpix.with_pixels(len(temperature)).pixels_at(
            directions if rotation is None else directions @ rotation
        )
        return np.asarray(temperature[own] != 0)

    def template(self, receiver: parts.Receiver) -> MapSkies:
        """The temperature template, on the config's pixels and as a receiver's beam sees it."""
        assert self.settings.template
        config, experiment, (temperature, rotation) = self._config, self._experiment, self._template
        own_beam = gaussian_beam(self.settings.template.fwhm, config.sky_lmax)[0]
        beam, own = (
            experiment.beam(receiver, config.sky_lmax)[0],
            Healpix.with_pixels(len(temperature)),
        )
        if isinstance(grid := config.grid, Car) or (own == grid and rotation is None):
            return template_sky(temperature, own_beam, beam, grid)
        log.warning(
            "%s: resampled to the config's nside and frame", self.settings.template.file.path
        )
        # A template is taken to hold its pixel window if the skies hold theirs.
        own_window = pixel_window(own, config.sky_lmax)[0] if config.pixel_window else 1
        gain = beam * experiment.pixel_window(config.sky_lmax)[0] / (own_beam * own_window)
        return template_sky(resample(temperature, grid, gain, rotation), beam, beam)

    def _simulated_spectra(self) -> Spectra:
        assert self.settings.simulate
        length = self._config.sky_lmax + 1
        if self.settings.simulate.r is not None:
            return lcdm_with(self.settings.simulate.r, length)
        return inputs.sky_theory(self.settings.simulate.sky, length, "data.simulate.sky")

    def _simulated_dust(self) -> Dust:
        assert self.settings.simulate
        return as_dust(self.settings.simulate.dust)

    def flight_splits(
        self, band: str, count: int = 1, splitting: Splitting | None = None
    ) -> tuple[Array, Array, Array]:
        """Gaussian skies through each split of the built-in flight.

        Returns their maps and those of their T alone, (splits, pixels, 3, count), and the splits'
        N⁻¹. If the matrices are of the whole flight and there is no `split_signal`, one map of the
        whole flight stands for all the splits. With thinning, a split is as large as one sample.
        """
        config, experiment, settings = self._config, self._experiment, self.settings.simulate
        assert settings
        kind: Any = config.observer
        splitting = splitting or Splitting()
        multipoles = Multipoles(LMIN, config.sky_lmax + 1)
        alm = gaussian_alm(self._simulated_spectra(), multipoles, [config.seed, 2], range(count))
        if (dust := self._simulated_dust()).amplitude:
            cl = dust.spectra(multipoles.high)
            scale = np.float32(dust.scale(frequency_of(band, self.frequencies)))
            alm += scale * gaussian_alm(cl, multipoles, [config.seed, 7], range(count))
        window = experiment.pixel_window(config.sky_lmax)[[0, 1, 1]]
        car = config.geometry.grid if config.geometry else None
        sphere = np.arange(config.grid.count)
        draws, skies = [Draws("data", multipoles, range(count), window, lambda: alm)], {}
        for one in config.receivers_in(band):
            drawn = DrawnSkies(
                experiment.sky_grid, draws, MIXED + "T", experiment.beam(one, config.sky_lmax)
            )
            skies[one] = MapSkies(drawn.render(sphere, slice(None)).T, car=car)

        def seeing(one: parts.Receiver, split: int | None, known: Coverage | None = None) -> Any:
            part = Part(split, splitting.thin.get(band, 1), key=(config.seed, 5))
            observer = kind.part_observer(experiment.setup(one, coverage=known), part)
            return observer, skies[one], one.weight

        splits = observed = [[seeing(one, split) for one in skies] for split in range(SPLITS)]
        if not settings.split_signal and splitting.count == 1:
            wholes = (
                Coverage.of_parts([part.coverage for part, *_ in each])
                for each in zip(*splits, strict=True)
            )
            observed = [
                [seeing(one, None, whole) for one, whole in zip(skies, wholes, strict=True)]
            ]
        maps = np.array([observe_split(receivers, experiment.pixels) for receivers in observed])
        inverses = np.array([split_inverse(receivers, experiment.pixels) for receivers in splits])
        return maps[..., :count], maps[..., count:], inverses

"""The maps that `data` describes: the user's splits and template, or simulated ones."""

from functools import cached_property, partial
from itertools import product

import numpy as np

from modemix.bandpowers.independence import check_independent
from modemix.bandpowers.leakage import template_sky
from modemix.config import parts
from modemix.errors import InputError
from modemix.experiment import inputs, outside
from modemix.experiment.experiment import MOST_UNSEEN
from modemix.experiment.observing import Observing
from modemix.experiment.sky_model import SkyModel
from modemix.experiment.splitting import Splitting, numbered
from modemix.files.maps.frames import frame_rotation
from modemix.files.maps.sky import SkyMap
from modemix.files.notes import note
from modemix.grids import Healpix
from modemix.observe.interface import MapSkies, Part
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.sky.beams import gaussian_beam, pixel_window
from modemix.sky.models import lacks_frequency
from modemix.sky.resample import resample
from modemix.spectra import SPECTRA, Array
from modemix.transfer.columns.crossing import Crossing

_NOTABLE_HOLES = 1e-3
# Splits are compared on about so many pixels.
_COMPARED = 20_000


class DataMaps(SkyModel):
    """The data of an experiment whose config has `data`. All maps are in μK."""

    def check(self) -> list[str]:
        """Refuse bad files before any job, and return warnings about what may mislead."""
        of_sky = super().check()
        return self._check_maps() + of_sky

    @property
    def crossing(self) -> Crossing:
        """Which of the bands' splits share no noise."""
        counts = [len(self.settings.splits.get(band, ())) or SPLITS for band in self.bands]
        return Crossing(counts, numbered([*map(self.config.instrument_of, self.bands)]))

    def _check_maps(self) -> list[str]:
        warnings, others, fields, samples = list[str](), list[str](), {}, {}
        for index, band in product(range(self.settings.simulation_count), self.settings.splits):
            for file in self.settings.files(band, index):
                self._glance(band, file)
        for band, file in (
            (b, one) for b in self.settings.splits for one in self.settings.files(b)
        ):
            maps, of_frame = self._glance(band, file)
            others += of_frame * (not others)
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
            if not any(name in kept for name in self.settings.spectra or SPECTRA):
                raise InputError(f"data.spectra: the splits have no {lacks}. Choose among {kept}.")
            warnings.append(
                f"data.splits: they have no {lacks}, so the bandpowers are {kept} alone."
            )
        if {len(files) for files in self.settings.splits.values()} == {1}:
            others.append(
                "data.splits: every band has one map. So there are cross-spectra between bands "
                "alone, which hold any noise that two bands share, and no null test. The noise is "
                "whatever power the fiducial lacks. Give two splits or more, where you have them."
            )
        for files in map(self.settings.files, self.settings.splits):
            warnings += check_independent(
                [one.path for one in files], [samples[repr(one)] for one in files]
            )
        return warnings + others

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

    def _to_cmb(self, band: str, file: parts.MapFile, unit: str) -> float:
        if not (bandpass := self.bandpasses[band]):
            raise InputError(f"{file.path}: it is in {unit}, but {lacks_frequency(band)}")
        return bandpass.to_cmb(unit)

    def _read(self, band: str, file: parts.MapFile) -> tuple[SkyMap, Array, bool]:
        """The map, its values in μK, and whether those are still on pixels of its own."""
        config, sky, to_cmb = self.config, file.read(), partial(self._to_cmb, band, file)
        if not outside.is_foreign(sky, config):
            return (
                sky,
                sky.placed(config.grid, inputs.FRAMES[config.frame], file.units, to_cmb),
                False,
            )
        values = sky.in_microkelvin(file.units, to_cmb)
        if not config.receivers_in(band)[0].is_outside:
            try:
                sky.placed(config.grid, inputs.FRAMES[config.frame], "uK")
            except InputError as error:
                raise InputError(
                    f"{error} A plain sky is converted if its receiver has observer: identity."
                ) from None
        return sky, values, True

    def _glance(self, band: str, file: parts.MapFile) -> tuple[Array, list[str]]:
        """Its nearest values (3, the mask's pixels), and any warning about its frame."""
        (sky, values, is_foreign), pixels = self._read(band, file), self._experiment.pixels
        is_outside = self.config.receivers_in(band)[0].is_outside
        warnings = outside.frame_warnings(file, sky, self.config) if is_outside else []
        return values[
            :, outside.nearest(sky, self.config, pixels) if is_foreign else pixels
        ], warnings

    def splits(self, band: str, simulation: int | None = None) -> Array:
        """The user's maps of a band, or of a noise `simulation`: (splits, the mask's pixels, 3)."""
        experiment, first, grid = (
            self._experiment,
            self.config.receivers_in(band)[0],
            self.config.grid,
        )
        pixels = grid.all_pixels if first.reobserve_data else experiment.pixels

        def placed(file: parts.MapFile) -> Array:
            sky, values, is_foreign = self._read(band, file)
            if is_foreign:
                return outside.converted(experiment, sky, values, first.band_limit, pixels)
            return values[:, pixels].T

        maps = np.array([*map(placed, self.settings.files(band, simulation))])
        if not first.reobserve_data:
            return maps
        whole = np.zeros((len(maps), 3, grid.count), dtype=np.float32)
        whole[:, :, pixels] = maps.swapaxes(1, 2)
        skies, observing = MapSkies(whole, "data", grid), Observing(experiment, Splitting())
        return np.moveaxis(next(observing.band_maps(band, [Part()], lambda _: skies)), 2, 0)

    @cached_property
    def _template(self) -> tuple[Array, Array | None]:
        """Its T on its own pixels, and the rotation into the config's frame, if one is needed."""
        assert self.settings.template
        file, frame = self.settings.template.file, inputs.FRAMES[self.config.frame]
        sky, grid = file.read(polarized=False), self.config.grid
        # Only HEALPix maps can be resampled.
        if not (grid.nside and sky.grid.nside):
            return sky.placed(grid, frame, file.units)[0], None
        rotation = frame_rotation(sky.frame, frame) if sky.frame not in (None, frame) else None
        return sky.in_microkelvin(file.units)[0], rotation

    def _template_covers(self) -> Array:
        """Whether the template has data at each of the mask's pixels."""
        temperature, rotation = self._template
        if len(temperature) == self.config.grid.count and rotation is None:
            return np.asarray(temperature[self._experiment.pixels] != 0)
        directions = self.config.grid.directions(self._experiment.pixels)
        own = Healpix.with_pixels(len(temperature)).pixels_at(
            directions if rotation is None else directions @ rotation
        )
        return np.asarray(temperature[own] != 0)

    def template(self, receiver: parts.Receiver) -> MapSkies:
        """The temperature template, on the config's pixels and as a receiver's beam sees it."""
        assert self.settings.template
        config, experiment, (temperature, rotation) = self.config, self._experiment, self._template
        own_beam = gaussian_beam(self.settings.template.fwhm, config.sky_lmax)[0]
        beam, own = (
            experiment.beam(receiver, config.sky_lmax)[0],
            Healpix.with_pixels(len(temperature)),
        )
        if len(temperature) == (grid := config.grid).count and rotation is None:
            return template_sky(temperature, own_beam, beam, grid)
        note.converted(
            "%s: resampled to the config's nside and frame", self.settings.template.file.path
        )
        # A template is taken to hold its pixel window if the skies hold theirs.
        own_window = pixel_window(own, config.sky_lmax)[0] if config.pixel_window else 1
        gain = beam * experiment.pixel_window(config.sky_lmax)[0] / (own_beam * own_window)
        return template_sky(resample(temperature, grid, gain, rotation), beam, beam)

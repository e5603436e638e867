"""The maps that `data` describes: the user's splits and template, or simulated ones."""

from functools import cached_property
from itertools import product

import numpy as np

from modemix.bandpowers.independence import check_independent
from modemix.bandpowers.leakage import template_sky
from modemix.config import parts
from modemix.errors import InputError
from modemix.experiment import inputs
from modemix.experiment.experiment import MOST_UNSEEN
from modemix.experiment.sky_model import SkyModel
from modemix.files.maps.frames import frame_rotation
from modemix.files.notes import note
from modemix.grids import Healpix
from modemix.observe.interface import MapSkies
from modemix.sky.beams import gaussian_beam, pixel_window
from modemix.sky.resample import resample
from modemix.spectra import SPECTRA, Array

_NOTABLE_HOLES = 1e-3
# Splits are compared on about so many pixels.
_COMPARED = 20_000


class DataMaps(SkyModel):
    """The data of an experiment whose config has `data`. All maps are in μK."""

    def check(self) -> list[str]:
        """Refuse bad files before any job, and return warnings about what may mislead."""
        of_sky = super().check()
        return self._check_maps() + of_sky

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
            if not any(name in kept for name in self.settings.spectra or SPECTRA):
                raise InputError(f"data.spectra: the splits have no {lacks}. Choose among {kept}.")
            warnings.append(
                f"data.splits: they have no {lacks}, so the bandpowers are {kept} alone."
            )
        for files in map(self.settings.files, self.settings.splits):
            warnings += check_independent(
                [one.path for one in files], [samples[repr(one)] for one in files]
            )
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
        config = self.config
        whole = file.read().placed(config.grid, inputs.FRAMES[config.frame], file.units)
        return whole[:, self._experiment.pixels].T

    def splits(self, band: str, simulation: int | None = None) -> Array:
        """The user's maps of a band, or of a noise `simulation`: (splits, the mask's pixels, 3)."""
        return np.array([self._split(file) for file in self.settings.files(band, simulation)])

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

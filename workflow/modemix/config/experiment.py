"""The objects that a config describes: masks, spectra, beams, observers and the estimator.

Imports are local, so that each job loads only what it uses.
"""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from modemix.config import Config, parts
from modemix.errors import InputError
from modemix.spectra import LMIN, SPECTRA, Array, Spectra

if TYPE_CHECKING:
    from modemix.estimate.linear import Estimator, Operator
    from modemix.estimate.spice import Spice
    from modemix.files.maps import SkyMap
    from modemix.observe.timestream.flight import Flight
    from modemix.observe.timestream.scan import Scan
    from modemix.sky.transform import Rings

FRAMES = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}
# Rounding in a printed table may take a correlation this far past 1.
_ROUNDING = 1e-4


def theory(source: parts.TheoryFile, length: int, key: str) -> Spectra:
    """The first `length` multipoles of the spectra that the config's `key` names."""
    from modemix.files.theory import read_theory
    from modemix.sky import theory as built_in

    if source.path == "dust":
        return built_in.dust(length - 1)
    cl = built_in.lcdm() if source.path == "lcdm" else read_theory(**source.model_dump())
    if cl.shape[1] < length:
        raise InputError(
            f"{key}: {source.path} ends at ℓ = {cl.shape[1] - 1}, but ℓ = {length - 1} is needed. "
            "Give a longer table."
        )
    return np.where(np.arange(length) < LMIN, 0, cl[:, :length])


def sky_theory(source: parts.TheoryFile, length: int, key: str) -> Spectra:
    """As `theory`, for spectra that skies are drawn from."""
    from modemix.sky.skies import correlation

    cl = theory(source, length, key)
    bad = (np.linalg.eigvalsh(correlation(cl)[1])[:, 0] < -_ROUNDING) | (cl[:3] < 0).any(axis=0)
    if bad.any():
        raise InputError(
            f"{key}: no sky has the spectra of {source.path} at ℓ = {bad.argmax()}: a power is "
            f"negative or a correlation exceeds 1. Check that the columns are read as {SPECTRA}."
        )
    return cl


def for_receiver(template: str, receiver: parts.Receiver) -> Path:
    """A file name with {receiver} filled in."""
    return Path(template.replace("{receiver}", receiver.name)).expanduser()


class Experiment:
    """`scratch` is a folder for the temporary files of users' programs."""

    def __init__(self, config: Config, scratch: Path) -> None:
        self.config, self.scratch = config, scratch

    @cached_property
    def weights(self) -> Array:
        """(2, npix), for temperature and polarization. Do not write to it."""
        first, second = self.config.masks
        if first == second:
            return np.broadcast_to(self._weights(first), (2, 12 * self.config.nside**2))
        return np.array([self._weights(first), self._weights(second)])

    def _weights(self, mask: parts.Box | str) -> Array:
        from modemix.files.masks import box_mask, read_mask

        nside = self.config.nside
        if mask == "full_sky":
            return np.ones(12 * nside**2)
        if isinstance(mask, str):
            return read_mask(mask, nside, frame=FRAMES[self.config.frame])
        return box_mask(nside, mask.ra, mask.dec)

    @cached_property
    def pixels(self) -> Array:
        """The pixels with any weight."""
        return np.flatnonzero(self.weights.any(axis=0))

    def in_microkelvin(self, sky: "SkyMap", units: str | None) -> Array:
        """A user's map, (3, npix), if it has the config's pixels."""
        self.require_nside(sky.path, sky.nside)
        if sky.frame not in (None, FRAMES[self.config.frame]):
            raise InputError(
                f"{sky.path}: its frame is {sky.frame}, but the config has frame: "
                f"{self.config.frame}. Rotate the map, or change frame."
            )
        return sky.in_microkelvin(units)

    def require_nside(self, path: str | Path, nside: int) -> None:
        if nside != self.config.nside:
            raise InputError(
                f"{path}: nside is {nside} but the config has nside: {self.config.nside}. "
                f"Set nside: {nside}, or give a map of nside {self.config.nside}."
            )

    @cached_property
    def fiducial(self) -> Spectra:
        return theory(self.config.fiducial, self.config.input_length, "fiducial")

    def test_spectra(self, name: str) -> Spectra:
        source = self.config.validation[name].spectrum
        return sky_theory(source, self.config.sky_lmax + 1, f"validation.{name}")

    def pixel_window(self, lmax: int) -> Array:
        from modemix.sky.beams import pixel_window

        wanted = self.config.pixel_window
        return pixel_window(self.config.nside, lmax) if wanted else np.ones((2, lmax + 1))

    def beam(self, receiver: parts.Receiver, lmax: int) -> Array:
        """B_ℓ, (2, lmax + 1)."""
        from modemix.sky.beams import gaussian_beam

        if receiver.beam is None:
            return gaussian_beam(receiver.fwhm, lmax)
        from modemix.files.beams import read_beam

        return read_beam(receiver.beam, lmax)

    def beam_power(self, bands: tuple[str, str], lmax: int) -> Spectra:
        """b_ℓ² for a pair of bands, (6, lmax + 1): their mean beams and the pixel window."""
        from modemix.spectra import MODE_PAIRS

        window, beams = self.pixel_window(lmax), []
        for receivers in map(self.config.receivers_in, bands):
            each = [self.beam(receiver, lmax) for receiver in receivers]
            mean = np.average(each, axis=0, weights=[receiver.weight for receiver in receivers])
            beams.append((mean * window)[[0, 1, 1]])
        one, two = beams
        return np.array([(one[a] * two[b] + one[b] * two[a]) / 2 for a, b in MODE_PAIRS])

    @property
    def flight(self) -> "Flight":
        from modemix.observe.timestream.flight import Flight

        assert self.config.observer.kind == "timestream"
        return Flight(**self.config.observer.flight.model_dump())

    def scan(self, receiver: parts.Receiver) -> "Scan":
        settings = self.config.observer
        if settings.kind == "timestream" and settings.pointing:
            from modemix.observe.timestream.pointing_file import PointingFile

            return PointingFile(for_receiver(settings.pointing, receiver))
        from modemix.observe.timestream.flight import FlightScan

        return FlightScan(self.flight, receiver.name)

    def observer(self, receiver: parts.Receiver, **timestream: Any) -> Any:
        """A receiver's `Observer`. Options such as `scan` or `threads` are for timestreams."""
        settings, nside = self.config.observer, self.config.nside
        if settings.kind == "timestream":
            from modemix.observe.timestream.observer import Timestream

            scan = timestream.pop("scan") if "scan" in timestream else self.scan(receiver)
            options = settings.model_dump(include={"order", "abscissa", "rcond"})
            return Timestream(scan, nside, **options, **timestream)
        if settings.kind == "python":
            from modemix.observe.function import FunctionObserver

            return FunctionObserver(settings.function, receiver.name)
        if settings.kind == "command":
            from modemix.observe.command import CommandObserver

            return CommandObserver(settings.command, receiver.name, self.scratch)
        if settings.kind == "maps":
            from modemix.observe.returned import ReturnedMaps

            return ReturnedMaps(settings.template, receiver.name)
        if settings.kind == "matrix":
            from modemix.observe.matrix import MatrixObserver

            return MatrixObserver(for_receiver(settings.path, receiver), nside, settings.ordering)
        from modemix.observe.interface import Identity

        return Identity()

    @property
    def estimator(self) -> "Estimator":
        """The native estimator. For a user's PolSpice, the one with the same settings."""
        from modemix.estimate.linear import Anafast
        from modemix.estimate.polspice import PolSpice

        settings = self.config.estimator
        if settings.kind == "anafast":
            return Anafast()
        return PolSpice(settings.window, settings.sigma, settings.theta_max, settings.decouple)

    @property
    def spice(self) -> "Spice | None":
        """The user's PolSpice executable, if that is the estimator."""
        settings = self.config.estimator
        if settings.kind != "spice":
            return None
        from modemix.estimate.spice import Spice

        options = settings.model_dump(exclude={"kind", "path"})
        return Spice(settings.path, self.scratch, lmax=self.config.output_lmax, **options)

    @cached_property
    def weight_spectra(self) -> Array:
        from modemix.estimate.maps import weight_spectra

        return weight_spectra(self.weights, self.config.output_lmax)

    @cached_property
    def operator(self) -> "Operator":
        """From pseudo-spectra to the estimator's."""
        return self.estimator.operator(self.weight_spectra)

    def finish(self, measured: Array) -> Array:
        """The estimator's spectra from those that `measure` gave, along the last two axes."""
        return measured if self.config.estimator.kind == "spice" else self.operator.apply(measured)

    @cached_property
    def _rings(self) -> "Rings":
        from modemix.sky.transform import Rings

        return Rings(self.config.nside, self.pixels)

    def measure(self, maps: Array) -> Array:
        """Spectra (draws, k, k, 6, ℓ) between maps (pixels, 3, k, draws), to be `finish`ed."""
        from modemix.estimate.pseudo import cross_spectra, each_pair

        if spice := self.spice:
            return each_pair(maps, self.pixels, self.weights, spice.spectra)
        return cross_spectra(
            maps, self._rings, self.weights[:, self.pixels], self.config.output_lmax
        )

    @cached_property
    def mask_kernel(self) -> "Operator":
        """K, from inputs up to the test skies' band limit to pseudo-spectra up to lmax."""
        from modemix.estimate.linear import Operator
        from modemix.estimate.maps import weight_spectra
        from modemix.estimate.mask import coupling_kernel

        top, rows = self.config.sky_lmax, self.config.output_lmax + 1
        kernel = coupling_kernel(weight_spectra(self.weights, 2 * top), top)
        return Operator({key: block[:rows] for key, block in kernel.blocks.items()})

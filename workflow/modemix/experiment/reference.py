"""The reference's draws, through the real pipeline and through the stand-in."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from modemix.config import parts
from modemix.errors import InputError
from modemix.experiment import inputs
from modemix.experiment.experiment import Experiment, Wrapper
from modemix.experiment.observing import Observing
from modemix.experiment.splitting import Splitting
from modemix.grids import Grid, takes_nside
from modemix.observe.check import Checkup
from modemix.observe.coadd import ReceiverMaps
from modemix.observe.interface import Observed, Part, Skies
from modemix.observe.pairs import path_of, require_own_outputs, require_pure
from modemix.observe.returned import read_observed
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian
from modemix.sky.skies import DrawnSkies, Draws, sky_name
from modemix.sky.theory import dust, mode_amplitudes
from modemix.spectra import LMIN, MODES, Array, Spectra, pair_products
from modemix.transfer.columns.column import ColumnDraws
from modemix.transfer.columns.crossing import Crossing
from modemix.transfer.columns.sums import sums_of
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.reference.difference import own_response
from modemix.transfer.reference.trust import Comparison, cautions, compare, compare_several

log = logging.getLogger("modemix")
LABEL = "reference"
#: So many draws pass through the stand-in together.
TOGETHER = 10
_COMPARED_PIXELS = 30_000
#: The real pipeline's map of a receiver, a draw, one of its parts, and a mode.
RealMaps = Callable[[parts.Receiver, int, int, str], ReceiverMaps]


@contextmanager
def as_reference() -> Iterator[None]:
    """An observer's messages name its keys, which here are under `reference`."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith("observer"):
            raise
        raise InputError(f"reference.{error}") from error.__cause__


@takes_nside
@dataclass(frozen=True)
class _InputFiles:
    grid: Grid
    names: list[str]
    paths: list[Path]
    read: Callable[[Path, Grid, Array], Array]

    def render(self, pixels: Array, which: slice) -> Array:
        maps = [self.read(path, self.grid, pixels) for path in self.paths[which]]
        return np.stack(maps, axis=2, dtype=np.float32)


class ReferenceDraws:
    """For an experiment whose config has a `reference`. Each pipeline has its own `Splitting`."""

    def __init__(
        self, experiment: Experiment, splitting: Splitting, real_splitting: Splitting
    ) -> None:
        assert experiment.config.reference
        self.experiment, self.config = experiment, experiment.config
        self.settings, self.real = experiment.config.reference, experiment.real_pipeline
        self.count = int(self.settings.realizations or 0)
        self._multipoles = Multipoles(LMIN, self.config.sky_lmax + 1)
        self._stand_in = Observing(experiment, splitting)
        self._real = Observing(self.real, real_splitting)
        self.splitting = real_splitting

    @property
    def groups(self) -> list[range]:
        return [
            range(low, min(low + TOGETHER, self.count)) for low in range(0, self.count, TOGETHER)
        ]

    @property
    def maps(self) -> int:
        """How many the real pipeline makes of the draws, over all receivers and splits."""
        return 3 * self.count * len(self.config.receivers) * self.splitting.count

    # The skies

    @cached_property
    def _amplitudes(self) -> Array:
        """(skies, 3, ℓ): √C_ℓ of the spectra that the draws take in turn."""
        key = "reference.spectrum" if self.settings.spectrum else "fiducial"
        sources = self.settings.spectra or [self.config.fiducial]
        spectra = (inputs.theory(one, self._multipoles.high, key) for one in sources)
        return np.array([mode_amplitudes(cl, key) for cl in spectra])

    def input_paths(self, receiver: parts.Receiver, draws: range, modes: str = MODES) -> list[Path]:
        """None, unless the skies are the user's own files."""
        if not self.settings.input:
            return []
        path = partial(path_of, self.settings.input, receiver=receiver.name)
        return [
            path(mode=mode, index=(self.settings.first or 0) + i) for mode in modes for i in draws
        ]

    def skies(self, receiver: parts.Receiver, draws: range, modes: str = MODES) -> Skies:
        """Ordered by mode, and then by draw. A draw's T, E and B have the same random numbers."""
        config = self.config
        if self.settings.input:
            names = [sky_name(LABEL, mode, index) for mode in modes for index in draws]
            read = partial(
                read_observed, frame=inputs.FRAMES[config.frame], reading=self.settings, is_sky=True
            )
            return _InputFiles(config.grid, names, self.input_paths(receiver, draws, modes), read)
        own = self._amplitudes.take(draws, axis=0, mode="wrap").astype(np.float32)
        alm = Gaussian().draw(self._multipoles, [config.seed, 9], draws)
        alm = alm * np.moveaxis(own, 0, 2)[:, self._multipoles.ell]
        window = self.experiment.pixel_window(config.sky_lmax)[[0, 1, 1]]
        drawn = Draws(LABEL, self._multipoles, draws, window, lambda: np.ascontiguousarray(alm))
        return DrawnSkies(
            self.experiment.sky_grid,
            [drawn],
            modes,
            self.experiment.beam(receiver, config.sky_lmax),
        )

    # The real pipeline

    @property
    def is_tried(self) -> bool:
        return self.config.check_observer and self.settings.pipeline.is_checked

    @property
    def makes_empty(self) -> bool:
        return self.settings.pipeline.subtracts_empty and not self.settings.pipeline.reads_exports

    @property
    def checked_receivers(self) -> list[parts.Receiver]:
        """Those that need a `first_check`."""
        return self.config.receivers[: None if self.makes_empty else self.is_tried]

    def first_check(
        self, receiver: parts.Receiver, through: Wrapper | None = None
    ) -> Checkup | None:
        """Make its maps of an empty sky. Only the first is also tried: a map may take hours."""
        with as_reference():
            if self.is_tried and receiver == self.config.receivers[0]:
                return self.real.first_check(receiver, through)
            self.real.make_empty_maps(receiver)
        return None

    def _parts(self, observing: Observing, band: str, draw: int) -> list[Part]:
        """Each draw has thin samples of its own, so that their error shows in the scatter."""
        return observing.splitting.parts(band, (self.config.seed, 9, draw))

    def real_map(
        self, receiver: parts.Receiver, draw: int, part: int, mode: str, **where: bool
    ) -> Observed:
        """Have the real pipeline make one map. See `Observing.observe`."""
        skies = self.skies(receiver, range(draw, draw + 1), mode)
        chosen = self._parts(self._real, receiver.band, draw)[part]
        with as_reference():
            return next(self._real.observe((receiver,), [chosen], skies, **where))

    def output_paths(self, receiver: parts.Receiver, draws: range) -> list[list[Path]]:
        """For a pipeline that runs elsewhere: each split's maps, in the order of the `skies`."""
        names = [sky_name(LABEL, mode, index) for mode in MODES for index in draws]
        observers: Iterator = map(self.real.config.observer.observer, self.real.setups(receiver))
        return [[*map(observer.path, names)] for observer in observers]

    def require_matching_files(self) -> None:
        """Refuse maps from elsewhere that are not what their names say."""
        experiment, draws, checked = self.experiment, range(self.count), set[Path]()
        pixels = experiment.weighted_pixels
        pixels = pixels[:: 1 + len(pixels) // _COMPARED_PIXELS]
        for receiver in self.config.receivers:
            paths, skies = self.input_paths(receiver, draws), self.skies(receiver, draws)
            for index, path in enumerate(paths):
                if path not in checked:
                    checked.add(path)
                    sky = skies.render(experiment.pixels, slice(index, index + 1))
                    power = experiment.estimator.control.pseudo_spectra(sky[..., None])[0, 0, 0, :3]
                    require_pure(
                        path,
                        MODES[index // self.count],
                        sky[..., 0],
                        power @ np.arange(power.shape[1]),
                    )
            given = skies.render(pixels, slice(None))
            for setup, outputs in zip(
                self.real.setups(receiver), self.output_paths(receiver, draws), strict=True
            ):
                made = self.real.config.observer.linear_observer(setup).observe(skies, pixels)
                require_own_outputs(paths or skies.names, outputs, given, made)

    # Spectra

    def _spectra(self, draws: range, each_part: Iterator[Sequence[Array]], count: int) -> Array:
        """(draws, pairs, 6 inputs, 6 outputs, ℓ), from each part's maps of each band."""
        piece = ColumnDraws(LABEL, Gaussian.name, self._multipoles, draws)
        maps = ([[own] for own in bands] for bands in each_part)
        crossing = Crossing.alike(len(self.config.bands), count)
        return next(sums_of([piece], self.experiment.estimator, maps, crossing))[1][1]

    def _through_real(self, draws: range, real: RealMaps) -> Iterator[list[Array]]:
        def coadded(band: str, part: int, mode: str, draw: int) -> Array:
            found = ((one, real(one, draw, part, mode)) for one in self.config.receivers_in(band))
            return self._real.coadd(band, found, self._parts(self._real, band, draw)[part].split)

        for part in range(self.splitting.count):
            yield [
                np.concatenate(
                    [coadded(band, part, mode, draw) for mode in MODES for draw in draws], axis=2
                )
                for band in self.config.bands
            ]

    def _through_stand_in(self, draws: range) -> Iterator[list[Array]]:
        observing, skies_of = self._stand_in, partial(self.skies, draws=draws)
        each = (
            observing.band_maps(band, self._parts(observing, band, draws[0]), skies_of)
            for band in self.config.bands
        )
        return map(list, zip(*each, strict=True))

    def spectra(self, draws: range, real: RealMaps) -> Array:
        """Through the real pipeline, the stand-in and neither: (draws, 3, pairs, 6, 6, ℓ)."""
        splitting, pixels = self._stand_in.splitting, self.experiment.pixels
        steps = [range(draw, draw + 1) for draw in draws] if splitting.thin else [draws]
        stand_in = [
            self._spectra(some, self._through_stand_in(some), splitting.count) for some in steps
        ]
        firsts = (self.config.receivers_in(band)[0] for band in self.config.bands)
        unobserved = [self.skies(one, draws).render(pixels, slice(None)) for one in firsts]
        each = (
            self._spectra(draws, self._through_real(draws, real), self.splitting.count),
            np.concatenate(stand_in),
            self._spectra(draws, iter([unobserved]), 1),
        )
        return np.stack(each, axis=1)

    def _other_skies(self) -> dict[str, Spectra]:
        """Those that the matrices may be used on, and that the draws are not."""
        config = self.config
        skies = {"dust": dust(config.input_length - 1), "the fiducial": self.experiment.fiducial}
        if not self.settings.input and not self.settings.spectrum:
            del skies["the fiducial"]
        return skies | {
            name: self.experiment.test_spectra(name) for name in config.validation if name != "lcdm"
        }

    def _windows(self, pseudo: Array, beam: Array, fine: TransferMatrix | None) -> Array:
        """See `compare`. With no ℓ-by-ℓ matrix they are the mask's, times the stand-in's gain."""
        experiment, bins, length = self.experiment, self.config.binning, self.config.input_length
        if fine:
            return np.einsum("sbsl->sbl", fine.in_band.binned_rows(bins))[:3] / np.maximum(
                beam[:3, None], 1e-30
            )
        rows = experiment.mask_kernel.weighted(experiment.estimator.bandpower_weights(bins), length)
        windows = np.einsum("sbsl->sbl", rows)[:3]
        _, stand_in, drawn = pseudo.mean(axis=0)
        return windows * np.divide(stand_in, drawn, out=0 * drawn, where=drawn > 0)[:, None]

    def comparisons(
        self, spectra: Array, build: Callable[[str, str], TransferMatrix] | None = None
    ) -> dict[str, Comparison]:
        """For each pair of bands, from the `spectra` of all the draws.

        `build` gives the stand-in's matrix of a pair and a kind.
        """
        experiment, bins, length = self.experiment, self.config.binning, self.config.input_length
        estimator, kernel, found = experiment.estimator, experiment.mask_kernel, {}
        # What the mask leaves of a flat spectrum, as `pseudo_spectra` has it.
        inputs_ = next(iter(kernel.blocks.values())).shape[1]
        flat = own_response(
            estimator.as_simulated(kernel).apply(np.eye(6)[..., None] * np.ones(inputs_))
        )
        others = self._other_skies()
        for index, (pair, bands) in enumerate(self.config.pairs.items()):
            own, finest = spectra[:, :, index].astype(np.float64), self.config.finest_kind
            fine = build(pair, finest) if build and finest else None
            observed = estimator.bandpowers(own[:, :2], bins)
            if fine and len(self.settings.spectra) > 1:
                shapes = np.array([pair_products(one[:, :length]) for one in self._amplitudes])
                found[pair] = compare_several(
                    observed, bins, shapes, fine.in_band.binned_rows(bins)
                )
                continue
            pseudo = own_response(own)[:, :, :3, :length] / np.maximum(flat[:3, :length], 1e-30)
            beam = experiment.beam_power(bands, length - 1)
            skies = {name: cl[:, :length] * beam for name, cl in others.items()}
            found[pair] = compare(pseudo, observed, bins, self._windows(pseudo, beam, fine), skies)
        return found

    def correction(
        self, spectra: Array, build: Callable[[str, str], TransferMatrix], problems: Sequence[str]
    ) -> tuple[dict[str, Comparison], list[str]]:
        """The `comparisons`, and all doubts of them. `problems` are those of the `first_check`."""
        found = self.comparisons(spectra, build)
        doubts = [f"reference.observer: {text}" for text in problems]
        doubts += cautions(found, self.settings.first or 0)
        for doubt in doubts:
            log.warning("Warning: %s", doubt)
        return found, doubts

"""How far above the inputs a config's skies must go, and what is lost if they do not."""

from itertools import pairwise

import numpy as np

from modemix.config import Config
from modemix.experiment import inputs
from modemix.sky.aliasing import STEPS, folded_power
from modemix.sky.models import lcdm_with
from modemix.sky.theory import LCDM_LMAX, LCDM_R
from modemix.spectra import SPECTRA, Array

# Only pixels that hold nearly this multipole have a beam that lets anything above it through.
_USUAL_LMAX = 3000
_MOST_BINS = 8
# What lies beyond the last column is under this share of the aliased power, or of the sky's.
_OF_ALIASED, _OF_THE_SKY = 0.01, 3e-4
_NOTABLE_SIGMAS = 0.1


def _length(config: Config) -> int:
    return 1 + (_USUAL_LMAX if 3 * config.grid.band_limit < 2 * _USUAL_LMAX else LCDM_LMAX)


def _some_bins(config: Config) -> Array:
    return np.unique(np.linspace(0, len(config.binning) - 1, _MOST_BINS).round().astype(int))


def _folded(config: Config, pixels: Array, cl: Array) -> tuple[Array, Array, Array]:
    """For the narrowest beam: the edges, what each step folds into `_some_bins`, and theirs."""
    grid, ell = config.grid, config.binning.centers[_some_bins(config)]
    edges = np.unique(np.minimum(np.rint(np.multiply(STEPS, grid.band_limit + 1)), cl.shape[1]))
    by_beam = {one.beam_key: one for one in config.receivers}.values()
    beams = [inputs.beam(one, cl.shape[1] - 1, config.input_length - 1)[0] for one in by_beam]
    power = cl[:3] * max(beams, key=np.sum) ** 2
    folded = folded_power(grid, pixels, ell, power, edges, averaged=config.pixel_window)
    # A square of the pixels' mean area has nearly their window.
    window = np.sinc(ell / np.sqrt(np.pi * grid.count)) ** (2 * config.pixel_window)
    return edges.astype(int), folded, power[:, ell.astype(int)] * window


def aliased_ranges(config: Config) -> list[tuple[int, int]]:
    """The multipoles [low, high) of the wide columns. They depend on no mask or fiducial.

    Most lie above the inputs. One lies within them, where an isotropic window stands for pixels
    that are not round: those change how much E becomes B.
    """
    if not config.aliasing:
        return []
    cl = lcdm_with(LCDM_R, _length(config))
    edges, folded, own = _folded(config, config.grid.all_pixels, cl)
    beyond = np.cumsum(folded[..., ::-1], axis=2)[..., ::-1]
    matters = beyond > np.maximum(_OF_ALIASED * beyond[..., :1], _OF_THE_SKY * own[..., None])
    steps = int(matters.any(axis=(0, 1)).sum())
    wanted = edges[: steps + 1].tolist() if steps else [config.sky_lmax + 1]
    above = [edge for edge in wanted if edge > config.input_length]
    low, grid = (config.grid.band_limit + 1) // 3, config.grid
    is_isotropic = (
        config.pixel_window and not grid.averaging() and 3 * low < 2 * config.input_length
    )
    return [(low, config.input_length)] * is_isotropic + [*pairwise([config.input_length, *above])]


def aliasing_warnings(config: Config, weights: Array) -> list[str]:
    """For a config without `aliasing`, and its masks (2, npix). σ is that of a noiseless sky."""
    if config.grid.band_limit + 1 >= _length(config):
        return []
    cl = inputs.whole_theory(config.fiducial, _length(config))[:, : _length(config)]
    # A table that ends early says nothing of the sky above it.
    cl = np.hstack([cl, lcdm_with(LCDM_R, _length(config))[:, cl.shape[1] :]])
    pixels, bins = np.flatnonzero(weights[1]), _some_bins(config)
    _, folded, own = _folded(config, pixels, cl)
    mask, areas = weights[1, pixels], config.grid.relative_areas(pixels) / config.grid.count
    share = (mask**2 @ areas) ** 2 / (mask**4 @ areas)
    modes = share * np.diff(np.square(config.binning.edges))[bins]
    aliased = folded.sum(axis=2)
    sigmas = np.divide(aliased, own, out=0 * own, where=own > 0) * np.sqrt(modes / 2)
    if sigmas.max() <= _NOTABLE_SIGMAS:
        return []
    spectrum, place = np.unravel_index(sigmas.argmax(), sigmas.shape)
    return [
        f"aliasing: real maps hold power from above ℓ = {config.grid.band_limit}, which their "
        "pixels fold down and the matrices leave out. For the fiducial that raises "
        f"{SPECTRA[spectrum]} in bin {bins[place] + 1} by about {sigmas.max():.2g}σ of a sky with "
        "no noise. Set aliasing: true, or use finer pixels."
    ]

"""Checks of a config that need its files and pixels. They take seconds, and come before any job."""

from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from modemix.config import parts
from modemix.config.experiment import Experiment, sky_theory
from modemix.errors import InputError
from modemix.spectra import SPECTRA, Array

if TYPE_CHECKING:
    from modemix.observe.timestream.scan import Scan

#: Holes in the maps are measured like any other effect. More than this is taken for a mistake.
MOST_UNSEEN = 0.02
# Of a long flight only this much is looked at here, and judged on coarse pixels.
_SAMPLES, _COARSE_NSIDE = 5e7, 16
_BUFFER_LEAK = 0.01


def preflight(experiment: Experiment) -> list[str]:
    """Refuse what cannot work, and return warnings about what may mislead."""
    from modemix.estimate.polspice import PolSpice
    from modemix.sky.theory import mode_amplitudes

    config = experiment.config
    mode_amplitudes(experiment.fiducial)
    for name in config.validation:
        experiment.test_spectra(name)
    top = config.sky_lmax if config.validation or config.data else config.input_length - 1
    for receiver in config.receivers:
        experiment.beam(receiver, top)
    if not experiment.weights.all(axis=0).any():
        raise InputError(
            "mask: the temperature and polarization weights do not overlap. Check them."
        )
    if isinstance(estimator := experiment.estimator, PolSpice):
        estimator.require_support(experiment.weight_spectra)
    if config.data:
        _check_data(experiment, config.data)
    for band in config.bands:
        _check_coverage(experiment, band)
    # The copy takes the large matrices of this check with it, and the head process stays small.
    return _buffer_warnings(copy(experiment))


def _check_data(experiment: Experiment, data: parts.Data) -> None:
    from modemix.files.maps import load_map

    config = experiment.config
    if data.simulate:
        sky_theory(data.simulate.sky, config.sky_lmax + 1, "data.simulate.sky")
    maps = [(path, data.units) for paths in data.splits.values() for path in paths]
    for path, units in maps + ([(data.template.map, data.template.units)] if data.template else []):
        experiment.in_microkelvin(load_map(path), units)


def unseen_share(experiment: Experiment, seen: Array) -> float:
    """The part of the mask's weight on those of its pixels that are not `seen`."""
    weight = experiment.weights[:, experiment.pixels].sum(axis=0)
    return float(weight[~seen].sum() / weight.sum())


def require_covered(experiment: Experiment, band: str, seen: Array) -> None:
    if (share := unseen_share(experiment, seen)) > MOST_UNSEEN:
        cure = "observer.flight's ra, dec or sweeps" if experiment.config.flies else "the observer"
        raise InputError(
            f"mask: the scan does not cover it. In band {band}, {share:.0%} of it is never seen, "
            f"or at too few angles to give I, Q and U. Shrink the mask, or change {cure}."
        )


def _check_coverage(experiment: Experiment, band: str) -> None:
    settings, seen = experiment.config.observer, np.zeros(len(experiment.pixels), dtype=bool)
    if settings.kind not in ("timestream", "matrix"):
        return
    for receiver in experiment.config.receivers_in(band):
        if settings.kind == "matrix":
            seen |= np.isin(experiment.pixels, experiment.observer(receiver).covered())
        else:
            seen |= _seen_by(experiment, experiment.scan(receiver), settings.rcond)
        if unseen_share(experiment, seen) <= MOST_UNSEEN:
            return
    require_covered(experiment, band, seen)


def _seen_by(experiment: Experiment, scan: "Scan", rcond: float) -> Array:
    """Which of the mask's pixels a scan sees well, reading no more of it than that takes."""
    import ducc0

    from modemix.observe.coverage import Coverage, well_conditioned
    from modemix.observe.timestream.merge import add_coverage

    nside, pixels = experiment.config.nside, experiment.pixels
    packed, samples, look = np.zeros((12 * nside**2, 6)), 0, 2e6
    order = np.random.default_rng(0).permutation(len(scan))
    for index in order:
        block = scan.block(int(index))
        add_coverage(block, nside, packed)
        samples += block.flags.size
        if samples < min(look, _SAMPLES) and index != order[-1]:
            continue
        look *= 2
        seen = well_conditioned(Coverage.from_packed(packed).on(pixels), rcond)
        if index == order[-1] or unseen_share(experiment, seen) <= MOST_UNSEEN:
            return seen
        if samples >= _SAMPLES:
            break
    base, cell = ducc0.healpix.Healpix_Base(nside, "RING"), max(1, nside // _COARSE_NSIDE) ** 2
    return np.isin(
        base.ring2nest(pixels) // cell, base.ring2nest(np.flatnonzero(packed[:, 0])) // cell
    )


def _buffer_warnings(experiment: Experiment) -> list[str]:
    """Estimate from the mask alone how much of each bandpower comes from beyond the inputs."""
    from modemix.config.experiment import theory

    config, warnings = experiment.config, []
    stop, top = config.input_length, config.sky_lmax
    if stop < config.binning.edges[-1] + config.buffer:
        warnings.append(f"buffer: it is cut at lmax, so the inputs end at ℓ = {stop - 1}.")
    try:
        # The narrowest beam leaks most.
        powers = [experiment.beam_power((band, band), top) for band in config.bands]
        cl = theory(config.fiducial, top + 1, "fiducial") * np.max(powers, axis=0)
    except InputError:
        return [*warnings, f"buffer: not checked, as the fiducial or a beam ends before ℓ = {top}."]
    both = np.array([cl, cl * (np.arange(top + 1) >= stop)])
    whole, beyond = config.binning.average(
        experiment.operator.apply(experiment.mask_kernel.apply(both))
    )
    leak = np.abs(
        np.divide(beyond, whole, out=np.zeros_like(whole), where=cl.any(axis=1)[:, None])
    )[:3]
    if leak.max() > _BUFFER_LEAK:
        spectrum, index = np.unravel_index(leak.argmax(), leak.shape)
        warnings.append(
            f"buffer: too short for this estimator. {leak.max():.1%} of the fiducial's "
            f"{SPECTRA[spectrum]} in bin {index + 1} comes from ℓ ≥ {stop}, which the matrices "
            "leave out. Raise buffer. A higher lmax also helps PolSpice to separate E from B."
        )
    return warnings

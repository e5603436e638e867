"""Checks of a config that need its files and pixels. They take seconds, and come before any job."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.estimate.linear import Operator
from modemix.experiment import inputs
from modemix.experiment.aliasing import aliasing_warnings
from modemix.experiment.data import DataMaps
from modemix.experiment.experiment import MOST_UNSEEN, Experiment
from modemix.experiment.reference import ReferenceDraws
from modemix.experiment.splitting import Splitting, lacking_splits
from modemix.files.tables.beams import beam_lmax
from modemix.grids.pixels import rows_in
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.planning.exports import Exports
from modemix.planning.plan import Plan
from modemix.planning.progress import announced
from modemix.planning.reference import reference_warnings
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import SPECTRA, Array

_BUFFER_LEAK = 0.01
# Up to this multipole, an estimator's operator takes seconds.
_MOST_AT_ONCE = 1200


def preflight(
    plan: Plan,
    reference: ReferenceDraws | None,
    *,
    returned_maps: bool = True,
    reference_maps: bool = True,
    data: bool = True,
    has_jobs: bool = True,
) -> list[str]:
    """Refuse what cannot work, and return warnings about what may mislead.

    The switches say which maps are there to be looked at. A run that `has_jobs` leaves the
    `late_warnings` to its first one.
    """
    with announced("Checking the mask, the bins and the estimator"):
        config, warnings = plan.config, _check_inputs(plan.experiment)
        warnings += [] if has_jobs else late_warnings(plan.experiment)
    if config.data and data:
        with announced("Checking the data's maps"):
            warnings += check_data(plan.experiment, plan.splitting)
    with announced("Checking that the observer covers the mask"):
        _check_receivers(plan.experiment)
    if config.observer.reads_exports and returned_maps and config.check_observer:
        warnings += Exports(plan).compare_with_skies()
    if reference:
        warnings += reference_warnings(reference)
        settings = reference.settings
        has_files = settings.input or (settings.pipeline.reads_exports and returned_maps)
        if has_files and reference_maps and config.check_observer:
            reference.require_matching_files()
    return warnings


def _check_inputs(experiment: Experiment) -> list[str]:
    config = experiment.config
    mode_amplitudes(experiment.whole_fiducial)
    for name in config.validation:
        experiment.test_spectra(name)
    for receiver in config.receivers:
        experiment.beam(receiver, config.sky_lmax)
    if not experiment.weights.all(axis=0).any():
        raise InputError(
            "mask: the temperature and polarization weights do not overlap. Check them."
        )
    # A copy takes the estimator's large matrices with it, and the head process stays small.
    warnings = _estimator_warnings(copy(experiment), late=False)
    for path in dict.fromkeys(one.beam_file.path for one in config.receivers if one.beam_file):
        if (last := beam_lmax(path)) < (top := experiment.sky_length - 1) and config.aliasing:
            warnings.append(
                f"{path}: it ends at ℓ = {last}. For the aliased power, which comes from up to "
                f"{top}, it is continued as a Gaussian."
            )
        elif last < top and (config.validation or config.data):
            warnings.append(
                f"{path}: it ends at ℓ = {last}. For test skies and templates, which go on to "
                f"{config.sky_lmax}, it is continued as a Gaussian. The matrices do not use that."
            )
    return warnings + ([] if config.aliasing else aliasing_warnings(config, experiment.weights))


def check_data(experiment: Experiment, splitting: Splitting, *, is_first: bool = True) -> list[str]:
    """The part of `preflight` that each new set of data needs."""
    config, data = experiment.config, DataMaps(experiment)
    warnings = data.check()
    if data.settings.simulate and getattr(config.observer, "schedule", None):
        _check_simulated_splits(experiment)
    if is_first and not config.reference and lacking_splits(config, splitting):
        warnings.append(
            "data: the bandpowers are cross-spectra between splits, but the observer has no "
            "splits, so leakage that differs between them is corrected for in vain, and "
            "lowers EE and BB. The bandpowers' log and the report bound that bias. To remove "
            "it, give the observer its splits."
        )
    return warnings


def _is_enough(experiment: Experiment, seen: Array) -> bool:
    return experiment.unseen_share(seen) <= MOST_UNSEEN


def _check_simulated_splits(experiment: Experiment) -> None:
    """A short schedule may cover the mask, and yet leave holes in the data's splits."""
    kind: Any = experiment.config.observer
    enough = partial(_is_enough, experiment)
    for band in experiment.config.bands:
        setups = map(experiment.setup, experiment.config.receivers_in(band))
        for seen in kind.seen_by_splits([*setups], experiment.pixels, enough):
            if not enough(seen):
                raise InputError(
                    f"data.simulate: the scans of {kind.schedule} are dealt among {SPLITS} splits, "
                    f"and in band {band} one of them misses {experiment.unseen_share(seen):.0%} of "
                    "the mask. Give a longer schedule or more detectors, or shrink the mask."
                )


def _check_receivers(experiment: Experiment) -> None:
    config = experiment.config
    for receiver in {repr(one.observer): one for one in config.receivers}.values():
        region = config.observer_of(receiver).region_of(experiment.setup(receiver))
        if region is not None and (outside := (rows_in(region, experiment.pixels) < 0).mean()):
            raise InputError(
                f"observer.region: {outside:.2%} of the pixels that the estimator reads lie "
                "outside it. Widen it to hold the mask, any margin of purification, and all that "
                "is scanned."
            )
    for band in config.bands:
        _check_coverage(experiment, band)
        has_weights = config.receivers_in(band)[0].weight_map
        for kind in config.pipelines_with_weight_maps(band) if has_weights else ():
            for split in getattr(kind, "splits", None) or [None]:
                experiment.users_weights(band, split)


def _check_coverage(experiment: Experiment, band: str) -> None:
    enough, seen = partial(_is_enough, experiment), np.zeros(len(experiment.pixels), dtype=bool)
    for receiver in experiment.config.receivers_in(band):
        kind = experiment.config.observer_of(receiver)
        found = kind.seen(experiment.setups(receiver)[0], experiment.pixels, enough)
        if found is None or enough(seen := seen | found):
            return
    experiment.require_covered(band, seen)


def late_warnings(experiment: Experiment) -> list[str]:
    """From the checks of a large mask that take minutes. They too may refuse it."""
    return _estimator_warnings(experiment, late=True)


def _estimator_warnings(experiment: Experiment, *, late: bool) -> list[str]:
    """Building the estimator's operator also refuses a mask or bins that it cannot work with."""
    config, is_large, warnings = experiment.config, experiment.has_large_mask, list[str]()
    slow_operator = is_large and config.sky_lmax > _MOST_AT_ONCE
    if late == (slow_operator or (is_large and config.estimator.purifies)):
        warnings += _buffer_warnings(experiment, experiment.estimator.operator)
    if late == slow_operator:
        _ = experiment.estimator.operator
        warnings += experiment.estimator.cautions()
    return warnings


def _buffer_warnings(experiment: Experiment, operator: Operator) -> list[str]:
    """Estimate from the mask alone how much of each bandpower comes from beyond the inputs."""
    config, warnings = experiment.config, list[str]()
    if config.aliasing:
        return warnings
    stop, top = config.input_length, config.sky_lmax
    if stop < config.binning.edges[-1] + config.buffer:
        warnings.append(f"buffer: it is cut at lmax, so the inputs end at ℓ = {stop - 1}.")
    try:
        # The narrowest beam leaks most.
        powers = [experiment.beam_power((band, band), top) for band in config.bands]
        cl = inputs.theory(config.fiducial, top + 1, "fiducial") * np.max(powers, axis=0)
    except InputError:
        return [*warnings, f"buffer: not checked, as the fiducial ends before ℓ = {top}."]
    both = np.array([cl, cl * (np.arange(top + 1) >= stop)])
    estimated = operator.apply(experiment.mask_kernel.apply(both))
    whole, beyond = estimated if experiment.estimator.bins else config.binning.average(estimated)
    leak = np.abs(
        np.divide(beyond, whole, out=np.zeros_like(whole), where=cl.any(axis=1)[:, None])
    )[:3]
    if leak.max() > _BUFFER_LEAK:
        spectrum, index = np.unravel_index(leak.argmax(), leak.shape)
        warnings.append(
            f"buffer: too short for this estimator. {leak.max():.1%} of the fiducial's "
            f"{SPECTRA[spectrum]} in bin {index + 1} comes from ℓ ≥ {stop}, which the matrices "
            "leave out. Raise buffer, and lmax if that cuts it. A higher lmax also helps PolSpice "
            "to separate E from B."
        )
    return warnings


def footprints_differ(experiment: Experiment) -> bool:
    """Whether the receivers of a band, which have no coverage, are known to see other pixels."""
    config, pixels = experiment.config, experiment.pixels
    for band in config.bands:
        if (
            len(receivers := config.receivers_in(band)) > 1
            and not config.observer_in(band).has_coverage
        ):
            first, *others = (
                config.observer_of(one).seen(experiment.setups(one)[0], pixels, lambda _: False)
                for one in receivers
            )
            if not all(np.array_equal(first, other) for other in others):  # type: ignore[arg-type]
                return True
    return False

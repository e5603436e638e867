"""`measure` and `analyze`: from a config to matrices and to bandpowers, in one process."""

import logging
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from modemix.bandpowers.result import Bandpowers
from modemix.config import Config
from modemix.config.in_python import Settings
from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.experiment.matrices import Matrices
from modemix.experiment.outside import with_band_limits
from modemix.experiment.splitting import splitting_of
from modemix.files.notes import assumptions, collected
from modemix.in_process import Simulation
from modemix.planning.preflight import check_data
from modemix.transfer.matrix import TransferMatrix

log = logging.getLogger("modemix")
AnyConfig: TypeAlias = Mapping[str, Any] | Config | str | os.PathLike[str]


def _experiment(config: Config) -> Experiment:
    return Experiment(with_band_limits(config), Path(tempfile.gettempdir()))


def _measured(experiment: Experiment, simulation: Simulation, progress: bool) -> Matrices:
    found, tests = simulation.run(progress=progress)
    matrices = Matrices(found)
    matrices._shared.keep(experiment, simulation.final_splitting, tests, simulation.observing)
    return matrices


def measure(
    config: AnyConfig,
    observer: Callable[..., Any] | None = None,
    *,
    progress: bool = True,
) -> Matrices:
    """Measure transfer matrices by simulation, in memory, with no Snakemake and no results folder.

    The matrices are those that the workflow builds from the same config. The memory needed is
    that of one batch of maps, whose size the key `jobs` sets, plus the matrices.

    Parameters
    ----------
    config
        The settings, as a dict or as the path of a YAML or JSON file. Every key has a default.
        If it has `data` or `validation`, all else that `analyze` needs is re-observed too: the
        template, the skies through its splits, and the test skies that calibrate the sample
        variance. Of the data, only outside maps are read.
    observer
        Your pipeline, in place of the config's `observer`. It is called as
        `observer(maps, receiver)`, with float64 skies of shape (n, 3, npix) in μK and the
        receiver's name, and returns the maps that the experiment makes of them, in the same shape.
        Maps are I, Q and U, in RING order and the COSMO convention. With a CAR `geometry`, their
        shape is (n, 3, ny, nx). If the config has
        `observer: {splits: [...]}`, each split's name is given as a third argument. The config's
        `observer.subtract_empty` holds for it too.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Matrices
        A dict with a `TransferMatrix` for each pair of bands and each kind in `matrices`, as in
        `result["150x150"]["interp"]`. With a `reference` these are corrected, and the stand-in's
        own are under names such as "uncorrected/interp".

    Raises
    ------
    InputError
        If a setting or a file cannot be used, or if the observer fails its first check.

    Warns
    -----
    UserWarning
        With the estimated cost, if that is over one core-hour or over this machine's memory.
    """
    settings = Settings(config, observer)
    # Test skies take their share of `max_maps` here too, so that the columns are the workflow's.
    untested: dict[str, Any] = {} if settings.keys.get("max_maps") else {"validation": {}}
    plain = settings.parsed(data=None, **untested)
    experiment = _experiment(plain)
    serves_data = plain.finest_kind and "binned" in plain.kinds and settings.keys.get("validation")
    if settings.keys.get("data") or serves_data:
        # Matrices can be measured before there are data, and whatever is wrong with those.
        try:
            wider = _experiment(settings.before_data())
            splitting_of(wider)
            experiment = wider
        except InputError as error:
            log.warning("Warning: `data` and `validation` are passed over. %s", error)
    return _measured(experiment, Simulation(experiment), progress)


def analyze(
    config: AnyConfig,
    splits: Mapping[str, Any] | None = None,
    observer: Callable[..., Any] | None = None,
    matrices: Mapping[str, dict[str, TransferMatrix]] | None = None,
    *,
    progress: bool = True,
) -> Bandpowers:
    """Turn split maps into corrected bandpowers, with their covariance and null tests.

    They are those that the workflow makes from the same config. No file is written.

    Parameters
    ----------
    config, observer, progress
        As for `measure`.
    splits
        Each band's maps, by its name, in place of those of the config's `data`: an array of shape
        (splits, 3, npix), or (splits, 3, ny, nx) on CAR, or the files as `data.splits` takes them.
        An array holds I, Q and U in μK, in RING order and the COSMO convention, with 0, NaN or
        UNSEEN where there are no data. A band's splits must have independent noise.
    matrices
        What `measure` gave for this config, or the workflow's matrices by pair and kind. No column
        is then re-observed, and what does not depend on the maps is worked out only for the first
        data set. Without it, the matrices are measured first.

    Returns
    -------
    Bandpowers
        For `fit`, `write_bandpowers` and `write_likelihood`.

    Raises
    ------
    InputError
        If a setting or a map cannot be used, or if the `matrices` are of another config.
    """
    with collected() as notes:
        settings = Settings(config, observer)
        own = settings.parsed() if splits is None else settings.with_splits(splits)
        if not own.data:
            raise InputError("splits: there are none. Give them, or give the config `data`.")
        if matrices is None:
            experiment = _experiment(own)
            simulation = Simulation(experiment)
            splitting = simulation.final_splitting
        else:
            matrices = matrices if isinstance(matrices, Matrices) else Matrices(matrices)
            experiment, splitting = matrices._shared.for_data(own)
        is_first = not isinstance(matrices, Matrices) or matrices._shared.is_unused
        for caution in check_data(experiment, splitting, is_first=is_first):
            log.warning("Warning: %s", caution)
    if not isinstance(matrices, Matrices):
        matrices = _measured(experiment, simulation, progress)
    found = matrices._shared.bandpowers(experiment)
    return found._with(info=found.info | {"assumptions": assumptions(notes)})

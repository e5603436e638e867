"""The maps that the report shows. No pipeline of the user's is run for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from modemix.config.parts import Receiver
from modemix.experiment.inputs import weight_maps
from modemix.experiment.observing import Observing
from modemix.experiment.splitting import Splitting
from modemix.grids.pixels import select
from modemix.observe.interface import Part
from modemix.planning.exports import Exports
from modemix.planning.plan import Plan
from modemix.report.sky_figures import Pictures
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.spectra import LMIN, MIXED, Array


def _built_in(plan: Plan, band: str) -> tuple[Array, Array | None, str]:
    """A fiducial sky through the last receiver, or through one thin sample of its band."""
    config, experiment, pixels = plan.config, plan.experiment, plan.experiment.pixels
    multipoles = Multipoles(LMIN, config.input_length)
    thin = plan.splitting.thin.get(band, 1)
    receivers = config.receivers_in(band)[0 if thin > 1 else -1 :]
    alm = gaussian_alm(experiment.fiducial, multipoles, [config.seed, 8], range(1))
    draws = Draws("picture", multipoles, range(1), np.ones((3, multipoles.high)), lambda: alm)
    skies = DrawnSkies(
        config.grid, [draws], MIXED, experiment.beam(receivers[-1], multipoles.high - 1)
    )
    observing = Observing(experiment, Splitting())
    (observed,) = observing.observe(
        tuple(receivers), [Part(thin=thin, key=(config.seed, 8))], skies
    )
    normal = observed.normal
    hits = None if normal is None else select(observed.pixels, normal[:, 0, 0], pixels)
    after = observing.coadd(band, [(receivers[0], observed)])
    through = (
        f"1/{thin} of the data of band {band}" if thin > 1 else f"receiver {receivers[0].name}"
    )
    return np.array([skies.render(pixels, slice(None)), after])[:, :, :2, 0], hits, through


def pictures_of(plan: Plan, of_first_check: Callable[[Receiver], Array | None]) -> Pictures:
    config, experiment = plan.config, plan.experiment
    last = (config.reobserved or config.receivers)[-1]
    pixels, kind = experiment.pixels, config.observer_of(last)
    plain = Pictures(config.grid, config.frame, pixels, experiment.weights[:, pixels])
    if kind.built_in:
        sky, hits, through = _built_in(plan, last.band)
        return replace(plain, sky=sky, hits=hits, through=through)
    shown = Exports(plan).picture(last) if kind.reads_exports else of_first_check(last)
    hits = None
    if last.weight_map:
        split = experiment.setups(last)[0].split
        hits = np.sum([*weight_maps(config, last.band, split, pixels).values()], axis=0)[:, 0, 0]
    return replace(plain, sky=shown, hits=hits, through=f"receiver {last.name}")

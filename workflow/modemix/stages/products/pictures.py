"""The maps that the report shows. No pipeline of the user's is run for them."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from modemix.experiment.inputs import weight_maps
from modemix.grids.pixels import select
from modemix.observe.coadd import BinnedCoadd
from modemix.observe.interface import Part
from modemix.planning.exports import Exports
from modemix.report.sky_figures import Pictures
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.spectra import LMIN, MIXED, Array

if TYPE_CHECKING:
    from modemix.stages.run import Run


def _built_in(run: "Run") -> tuple[Array, Array | None, str]:
    """A fiducial sky through the last receiver, or through one thin sample of its band."""
    config, experiment, pixels = run.config, run.experiment, run.experiment.pixels
    band, multipoles = config.bands[-1], Multipoles(LMIN, config.input_length)
    thin = run.plan.splitting.thin.get(band, 1)
    receivers = config.receivers_in(band)[0 if thin > 1 else -1 :]
    alm = gaussian_alm(experiment.fiducial, multipoles, [config.seed, 8], range(1))
    draws = Draws("picture", multipoles, range(1), np.ones((3, multipoles.high)), lambda: alm)
    skies = DrawnSkies(
        config.grid, [draws], MIXED, experiment.beam(receivers[-1], multipoles.high - 1)
    )
    observer = config.observer.parts_observer(
        {experiment.setup(one): one.weight for one in receivers}
    )
    (observed,) = observer.observe([Part(thin=thin, key=(config.seed, 8))], skies, pixels)
    after, hits = select(observed.pixels, observed.maps, pixels), None
    if observed.normal is not None:
        hits = select(observed.pixels, observed.normal[:, 0, 0], pixels)
        total = BinnedCoadd(pixels, config.observer.inverse)
        total.add(1, observed)
        after = total.maps()[1]
    through = (
        f"1/{thin} of the data of band {band}" if thin > 1 else f"receiver {receivers[0].name}"
    )
    return np.array([skies.render(pixels, slice(None)), after])[:, :, :2, 0], hits, through


def pictures_of(run: "Run") -> Pictures:
    config, experiment, last = run.config, run.experiment, run.config.receivers[-1]
    pixels, kind = experiment.pixels, config.observer
    plain = Pictures(config.grid, config.frame, pixels, experiment.weights[:, pixels])
    if kind.built_in:
        sky, hits, through = _built_in(run)
        return replace(plain, sky=sky, hits=hits, through=through)
    shown = Exports(run.plan).picture(last) if kind.reads_exports else run.first_check.picture(last)
    hits = None
    if last.weight_map:
        split = experiment.setups(last)[0].split
        hits = sum(
            weight_maps(config.receivers_in(last.band), split, config.grid, pixels),
            np.zeros((1, 3, 3)),
        )[:, 0, 0]
    return replace(plain, sky=shown, hits=hits, through=f"receiver {last.name}")

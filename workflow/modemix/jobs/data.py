"""The jobs that turn split maps into corrected bandpowers."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from modemix.config import parts
from modemix.experiment import sky_theory
from modemix.jobs.measure import coadd
from modemix.jobs.run import Run
from modemix.jobs.simulate import beamed, observe
from modemix.jobs.store import Stored, write_arrays
from modemix.observe.interface import MapSkies, all_pixels
from modemix.sky.modes import Multipoles
from modemix.sky.skies import Draws, gaussian_alm
from modemix.spectra import LMIN, MIXED, SPECTRA, Array
from modemix.transfer.matrix import TransferMatrix

TEMPLATE = "template"


def _settings(run: Run) -> parts.Data:
    assert run.config.data
    return run.config.data


def _read(run: Run, path: str, units: str | None) -> Array:
    from modemix.files.maps import load_map

    return run.experiment.in_microkelvin(load_map(path), units)


def template_skies(run: Run, receiver: parts.Receiver) -> MapSkies:
    """The temperature template, with the receiver's beam in place of its own, and no Q or U."""
    from modemix.estimate.maps import change_beam
    from modemix.sky.beams import gaussian_beam

    template, lmax = _settings(run).template, run.config.sky_lmax
    assert template
    maps = _read(run, template.map, template.units) * np.array([1, 0, 0])[:, None]
    ratio = run.experiment.beam(receiver, lmax)[0] / gaussian_beam(template.fwhm, lmax)[0]
    if np.any(ratio != 1):
        maps[0] = change_beam(maps[0], ratio)
    return MapSkies(maps[None], TEMPLATE)


def leakage(run: Run, output: Path, tag: str) -> None:
    receiver = run.tags["leakage"][tag]
    pixels, maps = observe(run, receiver, template_skies(run, receiver), keep=False)
    write_arrays(output, [("pixels", pixels), ("maps", maps)])


def simulate_data(run: Run, output: Path) -> None:
    """One sky with noise, and its T alone, through each split of the built-in flight."""
    from modemix.observe.flight import SPLITS, FlightScan
    from modemix.observe.splits import observe_split, split_noise

    config, experiment, settings = run.config, run.experiment, _settings(run).simulate
    assert settings
    modes = Multipoles(LMIN, config.sky_lmax + 1)
    alm = gaussian_alm(
        sky_theory(settings.sky, modes.high, "data.simulate.sky"), modes, [config.seed, 2], range(1)
    )
    draws = Draws(
        "data", modes, range(1), experiment.pixel_window(config.sky_lmax)[[0, 1, 1]], lambda: alm
    )

    def arrays() -> Iterator[tuple[str, Array]]:
        for index, band in enumerate(config.bands):
            skies = {
                one: MapSkies(
                    beamed(run, [draws], MIXED + "T", one)
                    .render(all_pixels(config.nside), slice(None))
                    .T
                )
                for one in config.receivers_in(band)
            }
            splits = [
                observe_split(
                    [
                        (
                            experiment.observer(
                                one, scan=FlightScan(experiment.flight, one.name, split)
                            ),
                            sky,
                            one.weight,
                        )
                        for one, sky in skies.items()
                    ],
                    experiment.pixels,
                )
                for split in range(SPLITS)
            ]
            maps, inverses = (np.array(part) for part in zip(*splits, strict=True))
            noise = split_noise(
                inverses,
                settings.noise,
                config.nside,
                np.random.default_rng([config.seed, 3, index]),
            )
            yield f"{band}/maps", maps[..., 0] + noise[..., 0]
            yield f"{band}/leakage", maps[..., 1]

    write_arrays(output, arrays())


def split_maps(run: Run, band: str) -> Array:
    """A band's splits (splits, pixels, 3), less the re-observed template's Q and U."""
    settings, polarized = _settings(run), np.array([0, 1, 1])
    if settings.simulate:
        stored = Stored(run.simulated_splits)
        return (
            stored[f"{band}/maps"]
            - settings.subtracts_leakage * polarized * stored[f"{band}/leakage"]
        )
    maps = np.array(
        [
            _read(run, path, settings.units)[:, run.experiment.pixels].T
            for path in settings.splits[band]
        ]
    )
    if settings.template:
        paths = {one.name: run.leakage(tag) for tag, one in run.tags["leakage"].items()}
        maps -= coadd(run, band, paths)[..., 0] * polarized * maps.any(axis=2, keepdims=True)
    return maps


def bandpowers(run: Run, output: Path) -> None:
    from modemix.files.spectra import write_spectra
    from modemix.products.bandpowers import write_bandpowers
    from modemix.products.matrices import read_matrix
    from modemix.products.sacc_file import left_out, write_sacc
    from modemix.transfer.correct import correct

    config, experiment, settings = run.config, run.experiment, _settings(run)
    bands = [band for band in config.bands if settings.simulate or band in settings.splits]
    pairs = {name: pair for name, pair in config.pairs.items() if set(pair) <= set(bands)}
    maps = np.array([split_maps(run, band) for band in bands], dtype=np.float32)
    spectra = experiment.measure(maps.reshape(-1, *maps.shape[2:]).transpose(1, 2, 0)[..., None])[0]
    by_band = config.binning.average(experiment.finish(spectra.astype(np.float64))).reshape(
        *maps.shape[:2] * 2, len(SPECTRA), -1
    )
    cross = np.stack(
        [by_band[bands.index(a), :, bands.index(b)] for a, b in pairs.values()], axis=2
    )

    def matrices(kind: str) -> dict[str, TransferMatrix]:
        read = {pair: read_matrix(run.matrix(pair, kind)) for pair in pairs}
        # Leakage that was taken out of the maps must not be corrected for again.
        return {
            p: m.without_temperature_leakage() if settings.subtracts_leakage else m
            for p, m in read.items()
        }

    result = correct(cross, pairs, matrices("binned"), matrices(str(config.finest_kind)))
    info = {
        "leakage_subtracted": settings.subtracts_leakage,
        "simulated": bool(settings.simulate),
        "left_out_of_sacc": left_out(result, experiment.fiducial).tolist(),
        "config": config.model_dump(mode="json"),
    }
    result = replace(result, info=result.info | info)
    for pair, cl, errors in zip(pairs, result.cl, result.error, strict=True):
        notes = [f"Corrected bandpowers for {pair}. The errors are from noise alone."]
        write_spectra(
            output.with_name(f"{pair}.txt"), result.bins.centers, cl, notes=notes, errors=errors
        )
    write_sacc(output.with_name("bandpowers.sacc"), result, experiment.fiducial)
    write_bandpowers(output, result)

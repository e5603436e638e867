"""The jobs that turn split maps into corrected bandpowers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from modemix.bandpowers.correct import Bandpowers, correct, windows_of
from modemix.config import parts
from modemix.config.experiment import sky_theory
from modemix.observe.coverage import Coverage
from modemix.observe.interface import MapSkies, all_pixels
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import Draws, gaussian_alm
from modemix.spectra import LMIN, MIXED, SPECTRA, Array
from modemix.stages.measure import coadd
from modemix.stages.run import Run
from modemix.stages.simulate import beamed, observing, stored_maps
from modemix.stages.store import Stored, write_arrays
from modemix.transfer.binning import binning_error
from modemix.transfer.matrix import TransferMatrix

TEMPLATE = "template"
POLARIZED = np.array([0, 1, 1], dtype=np.float32)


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
    observer, pixels = observing(run, receiver, keep=False)
    maps = observer.observe(template_skies(run, receiver), pixels)
    write_arrays(output, stored_maps(TEMPLATE, pixels, maps))


def flight_splits(run: Run, band: str, count: int = 1) -> tuple[Array, Array, Array]:
    """Gaussian skies through each split of the built-in flight.

    Returns their maps and those of their T alone, (splits, pixels, 3, count), and the splits' N⁻¹.
    Without `split_signal`, one map of the whole flight stands for all the splits.
    """
    from modemix.bandpowers.simulated import observe_split, split_inverse
    from modemix.observe.timestream.flight import SPLITS, FlightScan

    config, experiment, settings = run.config, run.experiment, _settings(run).simulate
    assert settings
    modes = Multipoles(LMIN, config.sky_lmax + 1)
    cl = sky_theory(settings.sky, modes.high, "data.simulate.sky")
    alm = gaussian_alm(cl, modes, [config.seed, 2], range(count))
    window = experiment.pixel_window(config.sky_lmax)[[0, 1, 1]]
    draws, skies = [Draws("data", modes, range(count), window, lambda: alm)], {}
    for one in config.receivers_in(band):
        whole = beamed(run, draws, MIXED + "T", one).render(all_pixels(config.nside), slice(None))
        skies[one] = MapSkies(whole.T)

    def observer(one: parts.Receiver, split: int | None, coverage: Coverage | None = None) -> Any:
        scan = FlightScan(experiment.flight, one.name, split)
        return experiment.observer(one, scan=scan, coverage=coverage), skies[one], one.weight

    splits = seeing = [[observer(one, split) for one in skies] for split in range(SPLITS)]
    if not settings.split_signal:
        wholes = (
            Coverage.of_parts([part.coverage for part, *_ in each])
            for each in zip(*splits, strict=True)
        )
        seeing = [[observer(one, None, whole) for one, whole in zip(skies, wholes, strict=True)]]
    maps = np.array([observe_split(receivers, experiment.pixels) for receivers in seeing])
    inverses = np.array([split_inverse(receivers, experiment.pixels) for receivers in splits])
    return maps[..., :count], maps[..., count:], inverses


def simulate_data(run: Run, output: Path) -> None:
    from modemix.bandpowers.simulated import split_noise

    config, settings = run.config, _settings(run).simulate
    assert settings

    def arrays() -> Iterator[tuple[str, Array]]:
        for index, band in enumerate(config.bands):
            maps, leaked, inverses = flight_splits(run, band)
            rng = np.random.default_rng([config.seed, 3, index])
            noise = split_noise(inverses, settings.noise, config.nside, rng)
            yield f"{band}/maps", (maps + noise)[..., 0]
            yield f"{band}/leakage", leaked[..., 0]

    write_arrays(output, arrays())


def split_maps(run: Run, band: str) -> Array:
    """A band's splits (splits, pixels, 3), less the re-observed template's Q and U."""
    settings, pixels = _settings(run), run.experiment.pixels
    if settings.simulate:
        stored = Stored(run.simulated_splits)
        leaked = POLARIZED * stored[f"{band}/leakage"]
        return stored[f"{band}/maps"] - settings.subtracts_leakage * leaked
    paths = settings.splits[band]
    maps = np.array([_read(run, path, settings.units)[:, pixels].T for path in paths])
    if settings.template:
        files = {one.name: run.leakage(tag) for tag, one in run.tags["leakage"].items()}
        maps -= (
            coadd(run, band, files, TEMPLATE)[..., 0] * POLARIZED * maps.any(axis=2, keepdims=True)
        )
    return maps


def corrector(run: Run, bands: list[str]) -> Callable[[Array], Bandpowers]:
    """A function from split maps (bands, splits, pixels, 3) to corrected bandpowers."""
    from modemix.products.matrices import read_matrix

    config, experiment = run.config, run.experiment
    pairs = {name: pair for name, pair in config.pairs.items() if set(pair) <= set(bands)}

    def matrix(pair: str, kind: str) -> TransferMatrix:
        read = read_matrix(run.matrix(pair, kind))
        # Leakage that was taken out of the maps must not be corrected for again.
        return read.without_temperature_leakage() if _settings(run).subtracts_leakage else read

    binned = {pair: matrix(pair, "binned") for pair in pairs}
    windows, deltas = [], []
    for pair in pairs:
        fine = matrix(pair, str(config.finest_kind))
        windows.append(windows_of(binned[pair], fine))
        deltas.append(binning_error(fine, config.binning, fine.fiducial))

    def corrected(maps: Array) -> Bandpowers:
        each = maps.astype(np.float32).reshape(-1, *maps.shape[2:]).transpose(1, 2, 0)
        spectra = experiment.finish(experiment.measure(each[..., None])[0].astype(np.float64))
        by_band = config.binning.average(spectra).reshape(*maps.shape[:2] * 2, len(SPECTRA), -1)
        cross = [by_band[bands.index(a), :, bands.index(b)] for a, b in pairs.values()]
        return correct(np.stack(cross, axis=2), pairs, binned, np.array(windows), np.array(deltas))

    return corrected


def bandpowers(run: Run, output: Path) -> None:
    from modemix.files.spectra import write_spectra
    from modemix.products.bandpowers import write_bandpowers
    from modemix.products.sacc_file import left_out, write_sacc

    config, fiducial, settings = run.config, run.experiment.fiducial, _settings(run)
    bands = [band for band in config.bands if settings.simulate or band in settings.splits]
    result = corrector(run, bands)(np.array([split_maps(run, band) for band in bands]))
    info = {
        "windows_from": config.finest_kind,
        "leakage_subtracted": settings.subtracts_leakage,
        "simulated": bool(settings.simulate),
        "left_out_of_sacc": left_out(result, fiducial).tolist(),
        "config": config.model_dump(mode="json"),
    }
    result = replace(result, info=result.info | info)
    for pair, cl, errors in zip(result.pairs, result.cl, result.error, strict=True):
        notes = [f"Corrected bandpowers for {pair}. The errors are from noise alone."]
        path = output.with_name(f"{pair}.txt")
        write_spectra(path, result.bins.centers, cl, notes=notes, errors=errors)
    write_sacc(output.with_name("bandpowers.sacc"), result, fiducial)
    write_bandpowers(output, result)

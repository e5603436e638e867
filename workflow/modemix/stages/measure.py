"""The job that co-adds a batch's receivers and takes the spectra of every draw."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from modemix.estimate.pseudo import split_by_input
from modemix.observe.coverage import add_share, rows_in
from modemix.planning.batches import Batch
from modemix.sky.sampling import sampling_named
from modemix.spectra import Array
from modemix.stages.run import Run
from modemix.stages.store import Stored, write_arrays

_STEP_BYTES, _MOST_DRAWS = 2**26, 96


def coadd(run: Run, band: str, paths: dict[str, Path], label: str) -> Array:
    """A band's maps of one column on the mask's pixels, from each receiver's file, by name."""
    total, shares, pixels = None, Stored(run.shares), run.experiment.pixels
    for receiver in run.config.receivers_in(band):
        stored, share = Stored(paths[receiver.name]), shares[run.tag("kept", receiver)]
        rows = rows_in(pixels, stored[f"{label}/pixels"])
        for maps in stored.slabs(f"{label}/maps"):
            if total is None:
                total = np.zeros((len(pixels), *maps.shape[1:]), dtype=np.float32)
            add_share(share, rows[: len(maps)], maps, total)
            rows = rows[len(maps) :]
    assert total is not None
    return total


def _draws(run: Run, parts: list[Array]) -> Iterator[Array]:
    """Each draw's spectra (pairs, inputs, 6, ℓ), from maps (pixels, 3, modes, draws) by band."""
    config, bands = run.config, len(run.config.bands)
    first, second = np.array([[*map(config.bands.index, p)] for p in config.pairs.values()]).T
    modes = sum(part.shape[2] for part in parts) // bands
    step = min(max(1, _STEP_BYTES // (12 * len(parts[0]) * modes * bands)), _MOST_DRAWS)
    for start in range(0, parts[0].shape[3], step):
        maps = np.concatenate([part[..., start : start + step] for part in parts], axis=2)
        for cl in run.experiment.measure(maps):
            pairs = cl.reshape(bands, modes, bands, modes, *cl.shape[-2:])[first, :, second]
            yield split_by_input(pairs) if modes > 1 else pairs[:, 0]


def spectra(run: Run, output: Path, name: str) -> None:
    """Sum the spectra of those draws that share a unit and a stratum."""
    config, batch = run.config, Batch.named(name)
    sampling = sampling_named(batch.sampling)

    def band_maps(band: str, modes: str, label: str) -> Array:
        paths = {one.name: run.maps_to_read(one, name, modes) for one in config.receivers}
        maps = coadd(run, band, paths, label)
        return maps.reshape(len(maps), 3, len(modes), -1)

    def arrays() -> Iterator[tuple[str, Array]]:
        for label, (_, indices) in batch.pieces.items():
            parts = [
                band_maps(b, modes, label) for b in config.bands for modes in batch.mode_groups
            ]
            cells = [*map(sampling.cell, indices)]
            sums: dict[tuple[int, int], Array] = {}
            for cell, cl in zip(cells, _draws(run, parts), strict=True):
                sums[cell] = sums.get(cell, np.float64(0)) + cl
            yield f"{label}/cells", np.array([(*cell, n) for cell, n in Counter(cells).items()])
            yield f"{label}/sums", np.array(list(sums.values()), dtype=np.float32)

    write_arrays(output, arrays())

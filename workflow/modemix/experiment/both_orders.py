"""A pair's matrix from its averaged columns, with both orders where those were measured."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modemix.bandpowers.correction import deviations_for
from modemix.experiment.experiment import Experiment
from modemix.transfer.asymmetric import Asymmetric
from modemix.transfer.columns.average import Estimate
from modemix.transfer.columns.column import Column
from modemix.transfer.columns.crossing import MORE_BLOCKS
from modemix.transfer.matrix import TransferMatrix


def block_names(pairs: Iterable[str], ordered: Iterable[str]) -> list[str]:
    """Along the first axis of a column's mean: each pair of bands, and then the `MORE_BLOCKS`."""
    return [*pairs, *(f"{pair}/{index}" for pair in ordered for index in range(MORE_BLOCKS))]


def matrix_of(
    experiment: Experiment,
    ordered: Sequence[str],
    pair: str,
    kind: str,
    columns: Sequence[Column],
    means: Callable[[str], Iterable[Estimate]],
    **notes: Any,
) -> TransferMatrix:
    """As `Experiment.build_matrix`. `means` gives its estimates for one of the `block_names`."""
    matrix, config = (
        experiment.build_matrix(pair, kind, columns, *means(pair), **notes),
        experiment.config,
    )
    if pair not in ordered or kind != config.finest_kind:
        return matrix

    def part(name: str, count: int | None) -> TransferMatrix:
        found = (Estimate(one.mean, one.deviations[:count]) for one in means(name))
        return experiment.build_matrix(pair, kind, columns, *found)

    # Only the first has errors that matter, as a sky has next to no asymmetry of its own.
    parts, bins = [*map(part, block_names([], [pair]), (None, 0, 0))], config.binning
    into, out_of, own = (one.binned_rows(bins).astype(np.float32) for one in parts)
    rows = np.concatenate([into[3:], own[3:, :, 3:]], axis=2)
    deviations = deviations_for(parts[0], matrix.fiducial, bins)[:, 3:]
    return replace(matrix, asymmetric=Asymmetric(bins, rows, out_of[:, :, 3:], deviations))

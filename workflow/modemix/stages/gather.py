"""The jobs that gather: average the draws, build the matrices, and validate them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from modemix.planning.batches import Batch, Column
from modemix.sky.sampling import sampling_named
from modemix.spectra import Array
from modemix.stages.run import Run
from modemix.stages.store import Stored, write_arrays
from modemix.transfer import validation
from modemix.transfer.average import Average, Estimate, stack
from modemix.transfer.build import Builder
from modemix.transfer.interpolate import Interpolator
from modemix.transfer.matrix import TransferMatrix


def average_column(run: Run, column: Column, batches: Sequence[Batch]) -> Estimate:
    """The mean over a column's draws, (pairs, inputs, 6, ℓ)."""
    sampling = sampling_named(column.sampling)
    last_unit = sampling.cell(column.count - 1)[0]
    average = Average(
        strata=1 + max(sampling.cell(index)[1] for index in range(min(column.count, 1000)))
    )
    for batch in batches:
        if column.label in batch.pieces:
            stored = Stored(run.spectra(batch.name))
            cells, sums = stored[f"{column.label}/cells"], stored[f"{column.label}/sums"]
            for (unit, stratum, count), total in zip(cells, sums, strict=True):
                # A batch made for more realizations holds more than is wanted now.
                if unit <= last_unit:
                    average.add(unit, stratum, count, total)
    if average.count != column.count:
        raise RuntimeError(f"{column.label} has {average.count} draws, and not {column.count}")
    return average.result(exact=column.sampling == "exact")


def average(run: Run, output: Path, _fingerprint: str, gather: str) -> None:
    def arrays() -> Iterator[tuple[str, Array]]:
        for column in run.gathers[gather]:
            found = average_column(run, column, run.batches)
            for index, pair in enumerate(run.config.pairs):
                yield f"{pair}/{column.label}/{column.count}/mean", found.mean[index]
                yield f"{pair}/{column.label}/{column.count}/deviations", found.deviations[:, index]

    write_arrays(output, arrays())


def averages(run: Run, gather: str, pair: str) -> list[Estimate]:
    stored = Stored(run.average(gather))
    names = (f"{pair}/{column.label}/{column.count}" for column in run.gathers[gather])
    return [Estimate(stored[f"{name}/mean"], stored[f"{name}/deviations"]) for name in names]


def interpolator(run: Run, pair: str, method: str) -> Interpolator:
    from modemix.estimate.mask import supported_angle

    config, experiment = run.config, run.experiment
    support = getattr(experiment.estimator, "support", None) or supported_angle(
        experiment.weight_spectra
    )
    beam = experiment.beam_power(config.pairs[pair], config.input_length - 1)
    return Interpolator(method, experiment.finish, beam, support / 360)


def build_matrix(
    run: Run, pair: str, kind: str, columns: Sequence[Column], found: Estimate
) -> TransferMatrix:
    config, experiment = run.config, run.experiment
    builder = Builder(experiment.finish, config.binning, experiment.fiducial, config.cross_inputs)
    if kind == "binned":
        built = builder.binned(found)
    elif kind == "function":
        from modemix.transfer.function import dense_kernel

        kernel = dense_kernel(experiment.mask_kernel, experiment.operator, config.input_length)
        built = builder.function(
            found, kernel, experiment.beam_power(config.pairs[pair], config.input_length - 1)
        )
    else:
        nodes = np.array([column.multipoles.low for column in columns])
        built = builder.by_multipole(
            kind, nodes, found, interpolator(run, pair, config.interp.method)
        )
    info = {
        "bands": config.pairs[pair],
        "skies": 3 * sum(column.count for column in columns),
        "warnings": run.snapshot.warnings,
        "fingerprint": run.product_prints[kind],
        "config": config.model_dump(mode="json"),
    }
    return replace(built, info=built.info | info)


def matrix(run: Run, _last_output: Path, kind: str) -> None:
    from modemix.products.matrices import write_matrix

    gather = run.source_of(kind)
    for pair in run.config.pairs:
        found = stack(averages(run, gather, pair))
        write_matrix(
            run.matrix(pair, kind), build_matrix(run, pair, kind, run.gathers[gather], found)
        )


def _anafast_matrix(run: Run, pair: str) -> Array | None:
    """The ℓ-by-ℓ matrix that the same simulations give for anafast, if there is one."""
    gather = run.config.finest_kind
    if gather is None or run.config.estimator.kind == "spice":
        return None
    nodes = np.array([column.multipoles.low for column in run.gathers[gather]])
    means = np.array([found.mean for found in averages(run, gather, pair)], dtype=np.float32)
    return replace(interpolator(run, pair, "shift"), finish=np.asarray).matrix(nodes, means)


def validate(run: Run, output: Path) -> None:
    from modemix.products.matrices import read_matrix
    from modemix.products.validation import write_validation

    config, experiment, bins = run.config, run.experiment, run.config.binning
    theories = {name: experiment.test_spectra(name) for name in config.validation}
    tests: dict[str, dict[str, Any]] = {name: {} for name in theories}
    for pair in config.pairs:
        matrices = {kind: read_matrix(run.matrix(pair, kind)) for kind in config.kinds}
        anafast = _anafast_matrix(run, pair)
        for (name, cl), found in zip(theories.items(), averages(run, "tests", pair), strict=True):
            pseudo = Estimate(found.mean[0], found.deviations[:, 0])
            finished = Estimate(
                experiment.finish(pseudo.mean), experiment.finish(pseudo.deviations)
            )
            tests[name][pair] = {
                "skies": config.validation[name].skies,
                "simulated": validation.bandpowers(finished, bins),
                "predicted": {
                    kind: validation.prediction(one, cl, bins) for kind, one in matrices.items()
                },
            }
            if anafast is not None:
                tests[name][pair]["e_to_b"] = {
                    "simulated": {
                        key: rows[2] for key, rows in validation.bandpowers(pseudo, bins).items()
                    },
                    "predicted": validation.truncated_predictions(anafast, cl, bins),
                }
    write_validation(output, {"ell": bins.centers, "edges": bins.edges, "tests": tests})


def report(run: Run, output: Path) -> None:
    from modemix.products.bandpowers import read_bandpowers
    from modemix.products.matrices import read_matrix
    from modemix.products.validation import read_validation
    from modemix.report.page import write_report
    from modemix.report.results import Results

    config = run.config
    # The figures show the highest band, as the paper's do. The tables cover every pair.
    pair = list(config.pairs)[-1]
    theories = {name: run.experiment.test_spectra(name) for name in config.validation}
    results = Results(
        pair=pair,
        bins=config.binning,
        matrices={kind: read_matrix(run.matrix(pair, kind)) for kind in config.kinds},
        theories=theories or {"fiducial": run.experiment.fiducial},
        validation=read_validation(run.validation) if config.validation else None,
        bandpowers=read_bandpowers(run.bandpowers) if config.data else None,
        warnings=run.snapshot.warnings,
        simulated_flight=config.flies,
    )
    write_report(output, run.results / "figures", results)

"""Matrices from the realizations that are complete, while the rest still run."""

from dataclasses import replace
from pathlib import Path

from modemix.errors import InputError
from modemix.planning.batches import complete_part
from modemix.products.matrices import write_matrix
from modemix.stages.run import Run
from modemix.transfer.columns.average import stack


def preview(run: Run) -> list[Path]:
    """Write each kind of matrix that has draws for all its columns to <results>/preview."""
    finished, written, lacking = [b for b in run.batches if run.spectra.is_done(b.name)], [], []
    for kind in run.config.kinds:
        wanted = run.plan.column_sets[run.plan.set_of(kind)]
        columns = [complete_part(column, finished) for column in wanted]
        if run.config.is_adaptive and len(run.context.rounds) > 1:
            # The nodes of the round that is running can be done without.
            columns = [column for column in columns if column.count]
        if empty := sum(not column.count for column in columns):
            lacking.append(f"{kind} lacks {empty} of its {len(columns)} columns")
            continue
        means = [run.average.sums.mean(column, finished, plain=True) for column in columns]
        share = sum(column.count for column in columns) / sum(column.count for column in wanted)
        for index, pair in enumerate(run.config.pairs):
            found, notes = stack([mean[index] for mean in means]), run.matrix.notes(pair, kind)
            matrix = run.experiment.build_matrix(pair, kind, columns, found, **notes)
            mark = {"preview": f"PREVIEW, from {share:.0%} of the skies. Not for analysis."}
            mark["preview"] += " It has no correction by the reference." * bool(
                run.config.reference
            )
            mark["preview"] += " It leaves out the aliased power." * run.config.aliasing
            written.append(run.results / "preview" / pair / f"{kind}.preview.fits")
            write_matrix(written[-1], replace(matrix, info=matrix.info | mark), compact=True)
    if not written:
        raise InputError(
            f"{run.results}: too little is finished ({'; '.join(lacking)}). Try later."
        )
    return written

"""The MPI ranks that share one job. With one rank, MPI is never imported."""

from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.spectra import Array

_MESSAGE = 2**20


def _messages(values: Array) -> list[Array]:
    """Views of a contiguous array, small enough for MPI's counts and its own buffers."""
    flat = np.reshape(values, -1, copy=False)
    return [flat[start : start + _MESSAGE] for start in range(0, len(flat), _MESSAGE)]


def launcher_advice(library: str) -> str:
    """What to set `mpi` to for an MPI library, named as by mpi4py's `get_vendor`."""
    if library == "Open MPI":
        return (
            "Set mpi to `srun --mpi=pmix` on SLURM, and to `mpiexec --bind-to none` elsewhere. If "
            "your SLURM has no PMIx, set nodes to 1, and mpi to "
            "`env -u SLURM_JOBID mpiexec --bind-to none`."
        )
    return (
        "Set mpi to `srun --mpi=pmi2` on SLURM, and to that library's own `mpiexec` elsewhere. "
        "On a Cray, use plain `srun`."
    )


class Ranks:
    """A world that must have `size` ranks."""

    def __init__(self, size: int = 1) -> None:
        self.size, self.rank = size, 0
        self._world: Any = None
        if size == 1:
            return
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"tasks: {size} ranks were asked for, but MPI does not load ({error}). "
                "Install modemix[mpi], or modemix[mpich] where there is no MPI library."
            ) from error
        self._world = MPI.COMM_WORLD
        self.rank = self._world.rank
        if self._world.size != size:
            library, version = MPI.get_vendor()
            raise InputError(
                f"mpi: {size} ranks were asked for, but the launcher started a world of "
                f"{self._world.size}, so it does not fit your MPI library, {library} "
                f"{version[0]}. {launcher_advice(library)}"
            )

    def share(self, count: int, rank: int | None = None) -> range:
        """A rank's part of `count` pieces of work: by default, this one's."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    def exchange(self, values: Array) -> None:
        """Give every rank the whole of a contiguous array, of whose rows each has its `share`."""
        for rank in range(self.size if self._world is not None else 0):
            rows = self.share(len(values), rank)
            for message in _messages(values[rows.start : rows.stop]):
                self._world.Bcast(message, root=rank)

    def sum(self, values: Array) -> None:
        """Replace a contiguous array by its sum over the ranks."""
        if self._world is not None:
            from mpi4py import MPI

            for message in _messages(values):
                self._world.Allreduce(MPI.IN_PLACE, message)

    def agree(self, decision: bool) -> bool:
        """The first rank's decision, on every rank."""
        return decision if self._world is None else bool(self._world.bcast(decision))

    def abort(self) -> None:
        """End the other ranks, which would otherwise wait for this one for ever."""
        if self._world is not None:
            self._world.Abort(1)

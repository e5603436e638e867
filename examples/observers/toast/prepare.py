"""Write the observation matrix and the pointing file of pipeline.py's observation.

python examples/observers/toast/prepare.py [FOLDER]
"""

import sys
from pathlib import Path

from pipeline import filter_and_bin, simulate
from toast.ops.filterbin import combine_observation_matrix

from modemix.observe.timestream.importers.toast import import_toast


def prepare(data, folder, **filters):
    """Write folder/toast_obs_matrix.npz and folder/pointing-telescope.h5."""
    import_toast(data, folder / "pointing-telescope.h5")
    filter_and_bin(data, write_obs_matrix=True, output_dir=str(folder), **filters).apply(data)
    combine_observation_matrix(str(folder / "toast_obs_matrix"))
    for piece in folder.glob("toast_obs_matrix.*.npy"):
        piece.unlink()


if __name__ == "__main__":
    prepare(simulate(), Path(sys.argv[1] if len(sys.argv) > 1 else "results-toast-inputs"))

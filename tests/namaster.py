"""The real NaMaster: in this Python if it has pymaster, or else in that of NAMASTER_PYTHON.

That Python runs this file, which must therefore not import modemix.
"""

import importlib.util
import os
import pickle
import subprocess
import sys
import time

import numpy as np

PYTHON = sys.executable if importlib.util.find_spec("pymaster") else os.getenv("NAMASTER_PYTHON")


def call(*jobs):
    """The result of each job: a function of this file, and its keyword arguments."""
    sent = pickle.dumps([(function.__name__, arguments) for function, arguments in jobs])
    alone = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run([PYTHON, "-P", __file__], input=sent, capture_output=True, env=alone)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    return pickle.loads(done.stdout)


def tapered(mask, radius, taper):
    import pymaster

    return pymaster.mask_apodization(mask, radius, taper)


def _fields(masks, iqu, **options):
    """For CAR maps, the option `header` holds the cards of their WCS."""
    import pymaster

    if header := options.pop("header", None):
        from astropy.wcs import WCS

        options["wcs"] = WCS(header).sub(2)
    unpurified = {key: value for key, value in options.items() if not key.startswith("purify")}
    t, p = (None, None) if iqu is None else (iqu[:1], iqu[1:])
    return (
        pymaster.NmtField(masks[0], t, spin=0, **unpurified),
        pymaster.NmtField(masks[1], p, spin=2, **options),
    )


def _workspaces(masks, edges, dl, **options):
    """For TT, for TE and TB, and for EE, EB, BE and BB."""
    import pymaster

    ell = np.arange(options["lmax"] + 1)
    index = np.where(ell < edges[-1], np.searchsorted(edges, ell, side="right") - 1, -1)
    bins = pymaster.NmtBin(
        bpws=index, ells=ell, f_ell=ell * (ell + 1) / (2 * np.pi) if dl else None
    )
    t, p = _fields(masks, None, **options)
    return [pymaster.NmtWorkspace.from_fields(*pair, bins) for pair in ((t, t), (t, p), (p, p))]


def _decoupled(workspaces, one, two):
    """TT, EE, BB, TE, EB and TB, each symmetrized between two maps' fields."""
    import pymaster

    def between(workspace, first, second):
        return workspace.decouple_cell(pymaster.compute_coupled_cell(first, second))

    (tt,) = between(workspaces[0], one[0], two[0])
    orders = [(one[0], two[1])] + [(two[0], one[1])] * (one is not two)
    te, tb = np.mean([between(workspaces[1], *pair) for pair in orders], axis=0)
    ee, eb, be, bb = between(workspaces[2], one[1], two[1])
    return np.array([tt, ee, bb, te, (eb + be) / 2, tb])


def analysis(masks, maps, edges, dl, **options):
    """The first map's bandpowers, those between the two, and the windows (6, bins, 6, ℓ).

    With `dl` the bandpowers are of D_ℓ. The `options` are NmtField's.
    """
    workspaces = _workspaces(masks, edges, dl, **options)
    one, two = (_fields(masks, iqu, **options) for iqu in maps)
    tt, tp, pp = (workspace.get_bandpower_windows() for workspace in workspaces)
    # NaMaster has TT; TE, TB; EE, EB, BE, BB. A sky has EB = BE, and we take their mean.
    seven = np.zeros((7, tt.shape[1], 7, tt.shape[3]))
    seven[:1, :, :1], seven[1:3, :, 1:3], seven[3:, :, 3:] = tt, tp, pp
    six = np.eye(6)[[0, 3, 5, 1, 4, 4, 2]]
    windows = np.einsum("ao,abcl,ci->obil", six / six.sum(axis=0), seven, six)
    return {
        "auto": _decoupled(workspaces, one, one),
        "cross": _decoupled(workspaces, one, two),
        "windows": windows,
    }


def timed(mask, iqu, edges, **options):
    """Processor seconds for the workspaces and for one map's bandpowers, and those bandpowers."""
    start = time.process_time()
    workspaces = _workspaces([mask, mask], edges, False, **options)
    middle = time.process_time()
    fields = _fields([mask, mask], iqu, lite=True, **options)
    bandpowers = _decoupled(workspaces, fields, fields)
    return middle - start, time.process_time() - middle, bandpowers


if __name__ == "__main__":
    results = [globals()[name](**arguments) for name, arguments in pickle.load(sys.stdin.buffer)]
    pickle.dump(results, sys.stdout.buffer)

"""A job loads compiled code, Astropy and Matplotlib only if it uses them."""

import subprocess
import sys

import pytest

from modemix.observe import OBSERVERS


@pytest.mark.parametrize("entry", ["modemix.stages.__main__", "modemix.cli"])
def test_reading_any_config_loads_nothing_slow(entry):
    code = (
        f"import sys, {entry}; from modemix.observe import OBSERVERS as o;"
        f"from modemix.estimate import ESTIMATORS as e; [o[n] for n in {OBSERVERS.names}];"
        "[e[n] for n in e.names];"
        "print({'astropy', 'h5py', 'healpy', 'matplotlib', 'numba', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr

"""examples/with-planck over 200 data sets: bias, errors against the scatter, null tests and r."""

import harness  # isort: skip

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from honesty import error_figures, fit_figures, honesty

import modemix

EXAMPLE, SETS, R = harness.ROOT / "examples/with-planck", 200, 0.03
sys.path.append(str(EXAMPLE))
import make_maps  # noqa: E402


def settings_in(folder: Path) -> dict[str, Any]:
    """The example's config, with its maps in a `folder`."""
    text = (EXAMPLE / "config.yaml").read_text().replace("maps/", f"{folder}/")
    for name in "telescope.py", "353.txt":
        text = text.replace(name, str(EXAMPLE / name))
    return dict(yaml.safe_load(text))


def data_sets(settings: dict[str, Any], folder: Path, count: int) -> Iterator[modemix.Bandpowers]:
    """Each is written to its files, and read from them as a user's would be."""
    rng, matrices = np.random.default_rng(2), None
    for _ in range(count):
        make_maps.write(folder, rng)
        matrices = matrices or modemix.measure(settings, progress=False)
        yield modemix.analyze(settings, matrices=matrices)


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        found = honesty(data_sets(settings_in(Path(name)), Path(name), SETS))
    return error_figures(found) | fit_figures(found, R)


if __name__ == "__main__":
    harness.main(measure)

"""The workflow files that come with the package, and a working folder made of them."""

import shutil
from pathlib import Path

from modemix.errors import InputError

_PACKAGE = Path(__file__).parents[1]
_STARTERS = ("Snakefile", "config.yaml", "profiles", "examples")


def shipped_file(name: str) -> Path:
    """A file of the checkout's root. A wheel carries copies of them inside the package."""
    return (_PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parents[1]) / name


def init(folder: Path) -> None:
    """Make a working folder. Nothing that is there already is overwritten."""
    if taken := [name for name in (*_STARTERS, "slurm") if (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]}: it exists already. Choose an empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in _STARTERS:
        if shipped_file(name).is_dir():
            shutil.copytree(
                shipped_file(name), folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(shipped_file(name), folder / name)
    # `--profile slurm` looks in ./slurm, and not in ./profiles.
    (folder / "slurm").symlink_to("profiles/slurm")

"""What the benchmarks share. Import it before NumPy: it keeps the libraries to one thread."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DUCC0_NUM_THREADS"):
    os.environ[variable] = "1"

ROOT = Path(__file__).resolve().parents[1]
PROGRAMS = Path(sys.executable).parent


def fastest(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each work's least seconds. They take turns, so that a busy machine slows all alike."""
    best = [float("inf")] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def snakemake(folder: Path, settings: dict[str, Any], *options: str, cores: int = 1) -> float:
    """Run the workflow in `folder`, and return the seconds that it took."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(json.dumps(settings))
    command = [PROGRAMS / "snakemake", *options, "-s", ROOT / "Snakefile", "-c", str(cores)]
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    return time.perf_counter() - start


def finished(folder: Path, settings: dict[str, Any]) -> Any:
    """The `Run` of these settings, after doing its jobs in this process, as the tests do."""
    sys.path.append(str(ROOT / "tests"))
    from running import build

    return build(folder, settings)


def records(folder: Path, rule: str = "*") -> list[dict[str, Any]]:
    """The core-seconds and peak memory that finished jobs recorded."""
    paths = (folder / "results" / "work" / "jobs").glob(f"{rule}/*.json")
    return [json.loads(path.read_text()) for path in paths]


def _lines(value: Any, name: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _lines(inner, f"{name} {key}".strip())
    else:
        numbers = value if isinstance(value, list) else [value]
        words = (f"{n:.4g}" if isinstance(n, float) else str(n) for n in numbers)
        yield f"{name:52} {' '.join(words)}"


def main(measure: Callable[[], dict[str, Any]]) -> None:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--json", action="store_true")
    as_json, figures = parser.parse_args().json, measure()
    print(json.dumps(figures) if as_json else "\n".join([*_lines(figures), ""]))

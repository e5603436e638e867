"""The time and memory that some work takes."""

import resource
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def processor_seconds(work: Callable[[], object]) -> float:
    """Processor time, summed over threads, of the faster of two runs."""
    times = []
    for _ in range(2):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def peak_megabytes() -> float:
    """This process's peak memory. On Linux, `getrusage` would include that of its parent."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

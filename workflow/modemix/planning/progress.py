"""Word of what is going on, while something takes long before the jobs."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("modemix")
#: A step is first named after so many seconds, and again after each so many more.
FIRST, AGAIN = 5.0, 10.0


@contextmanager
def announced(step: str) -> Iterator[None]:
    """Name a `step` for as long as it lasts, unless it is quick."""
    done, start = threading.Event(), time.monotonic()

    def tell() -> None:
        wait = FIRST
        while not done.wait(wait):
            log.info("%s: %.0f s so far.", step, time.monotonic() - start)
            wait = AGAIN

    thread = threading.Thread(target=tell, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()

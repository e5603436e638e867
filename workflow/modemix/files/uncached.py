"""Large files that pass through once, without filling the page cache.

A scheduler charges cached pages to the job, and on a virtual machine fresh ones can cost ten times
more than the writing itself.
"""

import io
import os
from contextlib import suppress
from typing import Any

_BYTES_AT_A_TIME = 4 * 2**20


class Uncached(io.FileIO):
    """A file that lets the system drop what was read or written. Wrap it in a buffer."""

    _passed = 0

    def write(self, data: Any) -> int:
        return self._count(super().write(memoryview(data).cast("B")[:_BYTES_AT_A_TIME]))

    def readinto(self, buffer: Any) -> int:
        return self._count(super().readinto(buffer))

    def _count(self, size: int | None) -> int:
        self._passed += size or 0
        if self._passed >= _BYTES_AT_A_TIME:
            self._passed = 0
            # Only advice, which some systems do not take. It waits for no disk.
            with suppress(AttributeError, OSError):
                os.posix_fadvise(self.fileno(), 0, self.tell(), os.POSIX_FADV_DONTNEED)
        return size or 0

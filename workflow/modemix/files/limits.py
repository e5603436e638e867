"""The largest input that is read. Each limit is well above real use."""

import os
from pathlib import Path

from modemix.errors import InputError

MAX_ELL = 50_000
MAX_NSIDE = 8192
MAX_COLUMNS = 256
MAX_LINES = 200_000
MAX_HEADER_LINES = 2000
MAX_CELLS = 2_000_000
MAX_SETTINGS = 200_000
# Sizes count bytes after gzip is undone.
MAX_SETTINGS_BYTES = 2**20
MAX_TABLE_BYTES = 32 * 2**20
MAX_HEADER_BYTES = 2 * 2**20
MAX_MAP_BYTES = 64 * 2**30


def size_text(size: float) -> str:
    """A number of bytes, as people say it."""
    return f"{size / 2**30:.3g} GiB" if size >= 1000 * 2**20 else f"{size / 2**20:.3g} MiB"


def check_memory(path: str | Path, needed: int) -> None:
    """Refuse a file whose contents cannot fit in this machine."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        raise InputError(
            f"{path}: reading it takes {size_text(needed)}, and this machine has "
            f"{size_text(memory)} of memory. Give a map of lower nside, or use a larger machine."
        )

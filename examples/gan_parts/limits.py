"""Refuses what would not fit in memory, before any of it is made."""

import math
import os
from contextlib import suppress
from pathlib import Path

GIB = 2**30


class DataError(ValueError):
    """Data that cannot be used. The message names the file and the remedy."""


def available() -> float:
    """The bytes that this process may use: the machine's, or its container's or shell's limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_memory(size: float, what: str, remedy: str) -> None:
    if size > (limit := available() / 2):
        raise DataError(
            f"{what} would take {size / GIB:.1f} GiB, and the limit is half of the memory, "
            f"{limit / GIB:.1f} GiB; {remedy}"
        )


def check_images(count: int, channels: int, size: int) -> None:
    what = f"{count} images of {size} × {size}"
    check_memory(count * channels * size**2, what, "lower --size, or give fewer images")

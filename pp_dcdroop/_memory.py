"""Refuse results that cannot fit in memory before they are worked out."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import psutil

from pp_dcdroop.errors import ResultTooLarge

_SURELY_FITS = 2**25
_CGROUP = Path("/sys/fs/cgroup")


def free_bytes() -> int:
    """What the machine has free, or less where a container or the process has a limit."""
    free = [psutil.virtual_memory().available]
    with suppress(OSError, ValueError, KeyError):  # no such files, or a limit of "max"
        used = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        free.append(int((_CGROUP / "memory.max").read_text()) - int(used["anon"]))
    if psutil.LINUX and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - psutil.Process().memory_info().vms)
    return int(min(free))


def require_memory(numbers: int) -> None:
    if 8 * numbers > _SURELY_FITS and 8 * numbers > (free := free_bytes()):
        raise ResultTooLarge(
            f"the results need {8 * numbers / 1e9:.1f} GB, but {free / 1e9:.1f} GB is free: keep only "
            "some columns with keep=[(table, column), ...], or only each element's lowest and highest "
            "value with extremes=[(table, column), ...]"
        )

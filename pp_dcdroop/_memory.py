"""Refuse results that cannot fit in memory before they are worked out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from pp_dcdroop.errors import ResultTooLarge

_SURELY_FITS = 2**25
_CGROUP = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
_VERSIONS = {
    "": ("memory.max", "memory.current", "anon", "shmem"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_rss", "total_shmem"),
}
"""For cgroup v2 and v1, by their folder: the files of the limit and of all that is used, and the entries of
memory.stat for the part that cannot be reclaimed."""


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _free_in_groups() -> Iterator[int]:
    """What is left under the limit of the process's control group, and of each group above it.

    A container may see its own group at the top, whatever the path says.
    """
    lines = (line.split(":", 2) for line in _read(_OWN_GROUPS).splitlines() if line.count(":") >= 2)
    paths = {kind: path for _, kinds, path in lines for kind in kinds.split(",")}
    for kind, (limit_file, used_file, private, shared) in _VERSIONS.items():
        own = Path(paths.get(kind, "").strip("/"))
        for folder in (_CGROUP / kind / part for part in (own, *own.parents) if ".." not in part.parts):
            with suppress(ValueError):  # no such files, or a limit of "max"
                stat = {k: int(v) for k, v in map(str.split, _read(folder / "memory.stat").splitlines())}
                limit = int(_read(folder / limit_file))
                used = stat[private] if private in stat else int(_read(folder / used_file) or 0)
                yield min(limit, stat.get("hierarchical_memory_limit", limit)) - used - stat.get(shared, 0)


def free_bytes() -> int:
    """What the machine has free, or less where a container, a batch job or the process has a limit."""
    free = [psutil.virtual_memory().available, *_free_in_groups()]
    if psutil.LINUX and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - psutil.Process().memory_info().vms)
    return max(int(min(free)), 0)


def require_memory(numbers: int) -> None:
    if 8 * numbers > _SURELY_FITS and 8 * numbers > (free := free_bytes()):
        raise ResultTooLarge(
            f"the results need {8 * numbers / 1e9:.1f} GB, but {free / 1e9:.1f} GB is free: keep only "
            "some columns with keep=[(table, column), ...], or only each element's lowest and highest "
            "value with extremes=[(table, column), ...]"
        )

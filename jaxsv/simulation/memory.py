"""How much memory a result may take."""

import contextlib
import math
import os
import re
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    """The least of the limits that the device, the system and a container make known."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    limits += [1024 * kib for kib in _numbers("/proc/meminfo", r"MemAvailable:\s*(\d+)")]
    for path in _CONTAINER_LIMITS:
        limits += _numbers(path, r"\d+")
    return min(limits)


def _numbers(path: str, pattern: str) -> list[int]:
    try:
        return [int(number) for number in re.findall(pattern, Path(path).read_text())]
    except OSError:
        return []

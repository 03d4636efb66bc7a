"""How much memory a program or a result may take."""

import contextlib
import math
import os
import re
from pathlib import Path
from typing import Any

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# `ulimit -v` and `ulimit -d`, each with the count of what is already used of it.
_PROCESS_LIMITS = {"address space": "VmSize", "data size": "VmData"}
# Asking the system takes longer than a quick price, and JAX itself holds more than this.
_SURE_TO_FIT = 2**28


def require_memory(what: str, needed: float, advice: str) -> None:
    """Raise if so many bytes are not available."""
    if needed > _SURE_TO_FIT and needed > (available := available_bytes()):
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available: {advice}"
        )


def require_memory_to_run(label: str, compiled: jax.stages.Compiled) -> None:
    """XLA knows what a program will take, whichever of its sizes are multiplied to give that."""
    sizes: Any = compiled.memory_analysis()
    executable: Any = compiled.runtime_executable()
    if sizes is not None:
        devices = executable.local_devices()
        sharing = len(devices) if devices[0].platform == "cpu" else 1
        needed = sharing * (sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
        advice = "ask for fewer `steps`, a smaller `grid`, fewer dates or fewer prices at once"
        require_memory(label, needed, advice)


def available_bytes() -> float:
    """The least of the limits that the device, the system, a container and `ulimit` make known."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    limits += [1024 * kib for kib in _numbers("/proc/meminfo", r"MemAvailable:\s*(\d+)")]
    for path in _CONTAINER_LIMITS:
        limits += _numbers(path, r"\d+")
    for name, used in _PROCESS_LIMITS.items():
        for most in _numbers("/proc/self/limits", rf"Max {name} +(\d+)"):
            limits += [most - 1024 * x for x in _numbers("/proc/self/status", rf"{used}:\s*(\d+)")]
    return min(limits)


def _numbers(path: str, pattern: str) -> list[int]:
    try:
        return [int(number) for number in re.findall(pattern, Path(path).read_text())]
    except OSError:
        return []

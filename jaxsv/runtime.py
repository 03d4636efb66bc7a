"""The process-wide JAX settings that jaxsv works best with."""

import contextlib
import functools
import math
import os
import sys
import warnings
from pathlib import Path, PurePosixPath

import jax

from jaxsv.programs import folder
from jaxsv.programs.callers import level_of_caller
from jaxsv.programs.collectives import wait_for_slow_devices

# Where Linux lists the control groups of this process, and where it keeps their settings.
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def setup(
    *, float64: bool = True, devices: int | None = None, cache: bool | str | os.PathLike[str] = True
) -> None:
    """Switch JAX to float64, give it a device for each usable core, and keep compiled programs.

    Call it first. It may be called twice, or after JAX has started: the devices that exist are
    then kept, as they are when their number was already set through JAX.

    Args:
        float64: False keeps JAX's float32.
        devices: The number of CPU devices, in place of the number of cores that the process may
            use, within any quota of its container.
        cache: Where compiled programs are kept for later processes: True for the user's cache
            folder, False for nowhere, or a folder that only the user can write.
    """
    folder.use(cache)
    if jax.config.values["jax_enable_x64"] != float64:
        jax.config.update("jax_enable_x64", float64)
        jax.clear_caches()  # JAX would keep the old precision for constants that it has seen
    if devices is None:
        flags = os.environ.get("XLA_FLAGS", "")
        if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags:
            wait_for_slow_devices()
            return
        devices = _usable_cores()
    if devices < 1:
        raise ValueError(f"devices must be at least 1, got {devices}")
    with contextlib.suppress(RuntimeError):  # raised once JAX has started
        jax.config.update("jax_num_cpu_devices", devices)
        wait_for_slow_devices()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min([cores, *map(_quota, _control_groups())])


def _control_groups() -> list[Path]:
    """The folders of this process's groups and of those above, whose quotas bind it too.

    A container may see only its own group, at the top, and so the rest need not exist.
    """
    folders = []
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = PurePosixPath(path.lstrip("/"))
            if not controllers or "cpu" in controllers.split(","):
                tops = {_GROUPS / controllers, _GROUPS / "cpu"} if controllers else {_GROUPS}
                folders += [top / part for top in tops for part in (group, *group.parents)]
    return folders


def _quota(group: Path) -> int:
    """The cores that a group's share of time comes to, rounded up; or more than any machine has."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with contextlib.suppress(OSError, ValueError):  # "max" is no number, and no quota
            quota, period = map(int, " ".join((group / x).read_text() for x in names).split())
            if quota > 0 and period > 0:
                return math.ceil(quota / period)
    return sys.maxsize


def warn_if_float32() -> None:
    """Warn, once in a process, that a result needs more digits than float32 has."""
    if not jax.enable_x64.value:
        _warn_of_float32()


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "JAX is in float32: prices are good to about 1e-6 of the spot, which is too coarse for "
        "far strikes, their implied vols and tight fits. Call jaxsv.setup() first for float64.",
        stacklevel=level_of_caller(),
    )

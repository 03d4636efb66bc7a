"""Keeping XLA from aborting the process while CPU devices wait for each other.

XLA reads both settings from the environment as JAX starts, and takes no compiler option for them.
"""

import os
import re

import jax

# After a minute XLA gives up on a thread that has not reached a sum over devices, and ends the
# process. A slow core is no fault, so it gets a year.
_TIMEOUT, _PATIENCE = "--xla_cpu_collective_call_terminate_timeout_seconds", 365 * 24 * 3600
# XLA aborts on a flag that it does not know, so it is set only where it has been tried.
_KNOWS_THE_FLAG = (0, 12)
# With many runs queued, each device blocks one thread of XLA's pool to wait its turn, and needs
# another for the run in hand. With one thread to a device they would wait for ever.
_POOL, _THREADS_A_DEVICE = "PJRT_NPROC", 2


def wait_for_slow_devices() -> None:
    """For the CPU devices that JAX is set to have. A timeout of the user's own is kept."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    forced = re.findall(r"host_platform_device_count=(\d+)", flags)
    devices = max([jax.config.values["jax_num_cpu_devices"], *map(int, forced)])
    if devices < 2:
        return
    names_a_file = flags and not flags.startswith("--")
    if _TIMEOUT not in flags and not names_a_file and jax.__version_info__[:2] <= _KNOWS_THE_FLAG:
        os.environ["XLA_FLAGS"] = f"{flags} {_TIMEOUT}={_PATIENCE}".strip()
    given = os.environ.get(_POOL, "")
    threads = int(given) if given.isdecimal() else _schedulable_cores()
    os.environ[_POOL] = str(max(threads, _THREADS_A_DEVICE * devices))


def _schedulable_cores() -> int:
    """The size of XLA's own pool."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def without_timeout(flags: str) -> str:
    """XLA's flags but for the one above, which changes no program."""
    return re.sub(rf"\s*{_TIMEOUT}=\d+", "", flags).strip()

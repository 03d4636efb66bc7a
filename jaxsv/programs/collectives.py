"""Keeping XLA from aborting the process while CPU devices wait for each other.

XLA reads both settings from the environment as JAX starts. It ignores them as compiler options.
"""

import os
import re

import jax

# After a minute XLA gives up on a thread that has not reached a sum over devices, and ends the
# process. A slow core is no fault, so it gets a year.
_PATIENCE = 365 * 24 * 3600
_TIMEOUTS = (
    "--xla_cpu_collective_call_terminate_timeout_seconds",
    "--xla_cpu_collective_call_warn_stuck_timeout_seconds",
)
# With many runs queued, each device blocks one thread of XLA's pool to wait its turn, and needs
# another for the run in hand. A smaller pool, as XLA's own is, then waits for ever.
_THREADS_A_DEVICE = 2


def wait_for_slow_devices() -> None:
    """For the CPU devices that JAX is set to have. What the user has set is kept."""
    flags = os.environ.get("XLA_FLAGS", "")
    forced = re.findall(r"host_platform_device_count=(\d+)", flags)
    devices = max([jax.config.values["jax_num_cpu_devices"], *map(int, forced)])
    if devices < 2:
        return
    # Without its dashes the variable names a file of flags, to which nothing can be added.
    if not flags.strip() or flags.lstrip().startswith("--"):
        added = [f"{name}={_PATIENCE}" for name in _TIMEOUTS if name not in flags]
        os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    os.environ.setdefault("PJRT_NPROC", str(_THREADS_A_DEVICE * devices))


def without_timeouts(flags: str) -> str:
    """XLA's flags but for those above, which change no program."""
    return re.sub(rf"\s*({'|'.join(_TIMEOUTS)})=\d+", "", flags).strip()

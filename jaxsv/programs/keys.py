"""The names of entries on disk: digests of everything that an executable depends on."""

import functools
import importlib.metadata
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jax.stages import Lowered

from jaxsv.programs.collectives import without_timeout
from jaxsv.programs.description import NotBuiltIn, describe, describe_structure, digest
from jaxsv.programs.progress import LOGGER
from jaxsv.programs.signature import jax_context, leaf_signature
from jaxsv.programs.source import library_state

# Raise it when the layout of an entry changes, since module keys outlive edits of our source.
_FORMAT = 1
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "ml_dtypes")
_VARIABLES = ("XLA_", "LIBTPU_", "EQX_", "NVIDIA_TF32_")
# Every setting of JAX counts, the ones to come included, but for those known to change no program.
_IDLE_SETTINGS = re.compile(
    r"(compilation|persistent)_cache|^jax_(log_|logging_|explain_|debug_log)"
)
# The lines of /proc/cpuinfo, on x86, ARM, POWER and RISC-V, that do not change from boot to boot.
_PROCESSOR_LINES = re.compile(
    r"^(?:vendor_id|cpu family|model|model name|stepping|flags|Features|CPU \w+|cpu|isa)\s*:.*",
    re.MULTILINE,
)
# These calls refer to Python objects of the process that lowered them.
_CALLS_PYTHON = re.compile(r"custom_call @\S*(callback|CustomSPMDPartitioning)")


def setting_key(options: dict[str, Any], leaves: list[Any]) -> str:
    """All that bears on a program, but for its code and its static data."""
    settings = {k: v for k, v in jax.config.values.items() if not _IDLE_SETTINGS.search(k)}
    return digest(
        _FORMAT,
        _installation(),
        [(d.id, d.platform, d.device_kind, d.client.platform_version) for d in jax.devices()],
        # XLA reads its flags once, at a moment between these two.
        _VARIABLES_AT_IMPORT,
        _variables(),
        sorted(options.items()),
        sorted(settings.items()),
        _nameless_settings(),
        [(leaf_signature(leaf), _placement(leaf)) for leaf in leaves],
    )


def call_key(setting: str, function: Callable[..., Any], structure: Any) -> str | None:
    """A key that needs no tracing, or None where anything in the call is not built in."""
    try:
        call = describe(function), describe_structure(structure)
        return digest("call", setting, call, library_state())
    except NotBuiltIn as error:
        LOGGER.debug("%s must be traced: %s", function.__name__, error)
        return None


def module_key(setting: str, lowered: Lowered, suffix: str) -> str | None:
    """A key on a module, with this suffix taken off its name. None if it cannot be kept."""
    text = lowered.as_text().replace(suffix, "")
    constants = _hoisted_constants(lowered)
    if constants is None or _CALLS_PYTHON.search(text):
        return None
    # The module has no weak types, and shows random keys as plain integers.
    results = [(r.shape, r.dtype, r.weak_type) for r in jax.tree.leaves(lowered.out_info)]
    return digest("module", setting, text, constants, results)


def _hoisted_constants(lowered: Lowered) -> list[Any] | None:
    """Newer JAX leaves large constants out of the module, yet saves them with the executable.

    No public interface shows them. Where this private one is gone, the answer is None.
    """
    try:
        constants = cast(Any, lowered)._lowering.const_args
        return [describe(np.asarray(_bits(constant))) for constant in constants]
    except (AttributeError, TypeError, NotBuiltIn):
        return None


def _bits(array: Any) -> Any:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array


def _nameless_settings() -> str:
    """Those that `jax.config` does not list, such as the metadata of operations."""
    context = jax_context()
    return "" if isinstance(context[0], str) else re.sub(r" at 0x\w+", "", repr(context))


def _placement(leaf: Any) -> Any:
    """The devices of a mesh in their order, which its text leaves out."""
    mesh = getattr(getattr(leaf, "sharding", None), "mesh", None)
    return mesh.device_ids.tolist() if mesh is not None and leaf.committed else None


def _variables() -> list[tuple[str, str]]:
    ours = {k: without_timeout(v) for k, v in os.environ.items() if k.startswith(_VARIABLES)}
    return sorted(item for item in ours.items() if item[1])


_VARIABLES_AT_IMPORT = _variables()


@functools.cache
def _installation() -> tuple[Any, ...]:
    versions = [_version(name) for name in _LIBRARIES]
    return versions, sys.version, sys.platform, platform.machine(), _processor()


def _version(name: str) -> str:
    """The version that runs, where it is imported: an upgrade may since have replaced the files."""
    return getattr(sys.modules.get(name), "__version__", None) or importlib.metadata.version(name)


def _processor() -> Any:
    """Its model and features: hosts of several kinds may share one home folder."""
    try:
        if sys.platform == "darwin":
            names = ["machdep.cpu.brand_string", "hw.optional"]
            return subprocess.run(["/usr/sbin/sysctl", *names], capture_output=True).stdout
        with Path("/proc/cpuinfo").open(encoding="utf-8", errors="replace") as file:
            # The first core's lines fit in this. All cores of a large host take long to read.
            lines = _PROCESSOR_LINES.findall(file.read(8192).partition("\n\n")[0])
    except OSError:
        lines = []
    return lines or (platform.processor(), platform.node())

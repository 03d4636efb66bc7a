"""The settings of a process that lives for one command."""

import contextlib
import gc
import os
import sys
from pathlib import Path

import jax

from jaxsv.runtime import setup


def prepare_process() -> None:
    setup()
    _keep_compiled_programs()
    # Tracing makes many objects and little garbage, so collecting less often saves time.
    gc.freeze()
    gc.set_threshold(100_000)


def _user_cache() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _keep_compiled_programs() -> None:
    """Switch on JAX's persistent cache, for small programs too, if its folder can be written."""
    usable = None
    with contextlib.suppress(OSError, RuntimeError):  # the second, where there is no home
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or _user_cache() / "jaxsv")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        usable = str(folder) if os.access(folder, os.W_OK) else None
    jax.config.update("jax_compilation_cache_dir", usable)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)

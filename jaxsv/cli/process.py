"""The settings of a process that lives for one command."""

import gc
import os
import warnings

import jax

from jaxsv.cli.terminal import tell
from jaxsv.runtime import setup


def prepare_process() -> None:
    _set_up_with_cache()
    # Tracing makes many objects and little garbage, so collecting less often saves time.
    gc.freeze()
    gc.set_threshold(100_000)


def _set_up_with_cache() -> None:
    """A folder that is refused costs one line of warning, and the command runs without it."""
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named:
        # JAX reads the variable too, and would run what it finds there with none of our checks.
        jax.config.update("jax_compilation_cache_dir", None)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            setup(cache=named or True)
        except ValueError as error:
            tell(f"warning: compiled programs are not kept: {error}")
            setup(cache=False)

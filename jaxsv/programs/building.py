"""Getting an executable that is not in memory, with the least work.

The disk holds two kinds of entry. An executable is filed under its lowered module, which says
exactly what it computes, whoever wrote the Python. A call made of built-in parts also files a
shortcut to it, under a description of the call, so that the next process need not trace.
"""

import contextlib
import dataclasses
import gc
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from jaxsv.programs import entries, folder, keys
from jaxsv.programs.events import Event, Source, announce
from jaxsv.programs.memory import require_memory_to_run
from jaxsv.programs.options import compile_with, wanted_options
from jaxsv.programs.progress import noting_a_wait


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    function: Callable[..., Any]
    quick: bool
    label: str


def build(recipe: Recipe, structure: Any, leaves: list[Any]) -> Compiled:
    """An executable that takes these leaves."""
    start = time.perf_counter()
    store = folder.in_use()
    if store is None or not _can_be_kept():
        with noting_a_wait(recipe.label, kept=False):
            lowered = _lower(recipe, structure, leaves)
            compiled = compile_with(lowered, wanted_options(recipe.quick))
        source: Source = "compiled"
    else:
        compiled, source = _through_disk(store, recipe, structure, leaves)
    announce(Event(recipe.label, source, time.perf_counter() - start, compiled))
    require_memory_to_run(recipe.label, compiled)
    return compiled


def _can_be_kept() -> bool:
    """No key covers the other hosts of a cluster, or the devices of a mesh in context."""
    return jax.process_count() == 1 and jax.sharding.get_abstract_mesh().empty


def _through_disk(
    store: folder.Folder, recipe: Recipe, structure: Any, leaves: list[Any]
) -> tuple[Compiled, Source]:
    options = wanted_options(recipe.quick)
    setting = keys.setting_key(options, leaves)
    call = keys.call_key(setting, recipe.function, structure)
    compiled = entries.follow_shortcut(store, call, len(leaves)) if call else None
    if compiled is not None:
        return compiled, "loaded"

    # An executable that came from JAX's own persistent cache serialises without its kernels, and
    # fails only when it is run. Under a name that was never used, that cache cannot supply it.
    suffix = f"_{secrets.token_hex(8)}"
    source: Source = "traced"
    with noting_a_wait(recipe.label, kept=True):
        lowered = _lower(recipe, structure, leaves, suffix)
        module = keys.module_key(setting, lowered, suffix)
        if module:
            compiled = entries.load(store, module, len(leaves), lowered.out_tree)
        if compiled is None:
            compiled, source = compile_with(lowered, options), "compiled"
    if module and source == "compiled":
        entries.save(store, module, compiled)
    if module and call:
        entries.save_shortcut(store, call, module, lowered.out_tree)
    return compiled, source


def _lower(recipe: Recipe, structure: Any, leaves: list[Any], suffix: str = "") -> Lowered:
    """A function of the leaves, so that a call flattens its arguments just once."""

    def flat(*leaves: Any) -> Any:
        return recipe.function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = recipe.function.__name__ + suffix
    # With unused arguments dropped, `2 * a` and `2 * b` would lower to the same module.
    with _no_collection():
        return jax.jit(flat, keep_unused=True).lower(*leaves)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so collecting during it is wasted time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()

"""`jax.jit` for the library's own programs, which are tuned for a CPU and kept on disk."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import jax
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state

from jaxsv.programs.building import Recipe, build
from jaxsv.programs.signature import jax_context, leaf_signature, quick_signature

Function = TypeVar("Function", bound=Callable[..., Any])
Quick = bool | Callable[[Any], bool]

# At two slots a program, enough for a long session. An executable holds up to hundreds of memory
# maps, of which Linux allows a process 65530, and each throwaway function of a user's makes one.
_MOST_IN_MEMORY = 256

with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return get_opaque_trace_state() == _OUTSIDE


@overload
def program(function: Function, *, quick: Quick = ..., label: str | None = ...) -> Function: ...
@overload
def program(*, quick: Quick = ..., label: str | None = ...) -> Callable[[Function], Function]: ...
def program(function: Any = None, *, quick: Quick = False, label: str | None = None) -> Any:
    """Compile a function of positional pytrees, whose static data is all in their structure.

    A direct call looks for the executable in memory, then on disk, and only then compiles. Inside
    a transformation it is plain `jax.jit`, since JAX takes no executable and no options there. A
    program that is loaded is not traced, so warnings and other effects belong outside it.

    Args:
        function: A module-level function.
        quick: Whether to trade run time for compile time, or a test of the first argument for that.
        label: What messages call the program, in place of the function's name.
    """
    if function is None:
        return functools.partial(program, quick=quick, label=label)
    label = label or function.__name__.strip("_")
    recipes = {choice: Recipe(function, choice, label) for choice in (False, True)}
    nested = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_outermost() or _is_debugging():
            return nested(*arguments)
        recipe = recipes[quick(arguments[0]) if callable(quick) else quick]
        leaves, structure = jax.tree_util.tree_flatten(arguments)
        slot = _slot("quick", recipe, structure, quick_signature(leaves), jax_context())
        if slot.compiled is None:
            slot.compiled = _executable(recipe, structure, leaves)
        return slot.compiled(*leaves)

    return call


def _executable(recipe: Recipe, structure: Any, leaves: list[Any]) -> jax.stages.Compiled:
    """Calls that differ only in how they hold their arrays, in NumPy or JAX, meet here."""
    slot = _slot("exact", recipe, structure, tuple(map(leaf_signature, leaves)), jax_context())
    with slot.lock:
        if slot.compiled is None:
            slot.compiled = build(recipe, structure, leaves)
        return slot.compiled


def _is_debugging() -> bool:
    """These modes run a function operation by operation, which an executable cannot do."""
    config = cast(Any, jax.config)
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


class _Slot:
    """The place of one executable. Threads that want it wait for the one that builds it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.compiled: jax.stages.Compiled | None = None


@functools.lru_cache(maxsize=_MOST_IN_MEMORY)
def _slot(*key: Any) -> _Slot:
    return _Slot()


register_backend_cache(_slot, "jaxsv programs")  # so that jax.clear_caches() empties it

"""What tells one call of a program from another, besides the structure of its arguments."""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np


def leaf_signature(leaf: Any) -> Hashable:
    """Shape, type, weakness and place. Leaves that agree in these share an executable."""
    kind = jax.typeof(leaf)
    place = leaf.sharding if getattr(leaf, "committed", False) else None
    return kind.shape, kind.dtype, kind.weak_type, place


def quick_signature(leaves: list[Any]) -> tuple[Any, ...]:
    """It tells apart all that `leaf_signature` does, and more, in a fraction of the time."""
    return tuple([_reader(type(leaf))(leaf) for leaf in leaves])  # type: ignore[arg-type]


@functools.cache
def _reader(kind: type) -> Callable[[Any], Hashable]:
    if kind in (bool, int, float, complex) or issubclass(kind, np.number | np.bool_):
        return type
    if kind is np.ndarray:
        return operator.attrgetter("shape", "dtype")
    return _read_key if kind.__name__ == "PRNGKeyArray" else _reader_of_arrays(kind)


def _reader_of_arrays(kind: type) -> Callable[[Any], Hashable]:
    if not (hasattr(kind, "committed") and hasattr(kind, "aval")):
        return leaf_signature
    return operator.attrgetter(
        "aval.shape", "aval.dtype", "aval.weak_type", "committed", "sharding"
    )


def _read_key(key: Any) -> Hashable:
    """Random keys take 100 µs to work out their type and place, which their bits already know."""
    bits = getattr(key, "_base_array", None)
    return leaf_signature(key) if bits is None else (key.dtype, quick_signature([bits]))


def public_context() -> tuple[Any, ...]:
    """Every setting of JAX, and the mesh in context. It takes 50 µs."""
    return repr(jax.config.values), jax.sharding.get_mesh()


def _quickest_context() -> Callable[[], tuple[Any, ...]]:
    """The settings by which `jax.jit` tells its traces apart take 1 µs, but are private."""
    try:
        from jax._src.config import trace_context
    except ImportError:
        return public_context
    return trace_context


jax_context = _quickest_context()

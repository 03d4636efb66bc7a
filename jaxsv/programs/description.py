"""Descriptions of built-in objects that are the same in every process, and only for their equals.

A name is not enough, since anything can be given any name. A function is ours if it runs in the
globals of one of our modules, and a class if that module holds this very class.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import sys
import types
from collections.abc import Mapping
from fractions import Fraction
from pathlib import PurePath
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from jaxsv.transforms.settings import custom_jvp

PACKAGE = __name__.partition(".")[0]

# Their code is covered by the versions in the key.
_TRUSTED = frozenset(
    {"jax", "jaxlib", "equinox", "jaxtyping", "optax", "numpy", "scipy", "ml_dtypes"}
    | sys.stdlib_module_names - {"unittest"}  # whose mocks stand for anything
)
_PLAIN = frozenset(
    {type(None), type(...), bool, int, float, complex, str, bytes, range, Fraction, re.Pattern}
)


class _Empty(eqx.Module):
    pass


# What equinox puts in a structure for the attributes that a module lacks.
_ABSENT = jax.tree.leaves(
    cast(Any, jax.tree.structure(_Empty())).node_data()[1],
    is_leaf=lambda value: not isinstance(value, tuple),
)


class NotBuiltIn(Exception):
    """The object is a user's own, or cannot be told from one."""


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def is_ours(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] == PACKAGE


def is_trusted(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _TRUSTED


def describe_structure(structure: Any) -> Any:
    children = [describe_structure(child) for child in structure.children()]
    return describe(structure.node_data()), children


def describe(value: Any) -> Any:
    """Nested plain values that stand for a piece of static data. Raises `NotBuiltIn`."""
    kind = type(value)
    if kind in _PLAIN:
        return (value.pattern, value.flags) if kind is re.Pattern else value
    if kind in (tuple, list):
        return kind.__name__, [describe(item) for item in value]
    if kind in (set, frozenset):
        return kind.__name__, sorted(repr(describe(item)) for item in value)
    if kind in (dict, types.MappingProxyType):
        return kind.__name__, _describe_items(value)
    if kind is types.FunctionType:
        return _describe_function(value)
    if isinstance(value, type):
        return "class", _true_name(value)
    return _describe_instance(value)


def _describe_items(items: Mapping[Any, Any]) -> list[Any]:
    return [(describe(key), describe(item)) for key, item in items.items()]


def _describe_instance(value: Any) -> Any:
    kind = type(value)
    if value is dataclasses.MISSING or any(value is absent for absent in _ABSENT):
        return ("absent",)
    if kind is functools.partial:
        return "partial", describe((value.func, value.args, value.keywords))
    if isinstance(value, PurePath) and is_trusted(kind.__module__):
        return "path", str(value)
    if kind is slice:
        return "slice", describe((value.start, value.stop, value.step))
    if kind is jax.tree_util.PyTreeDef:
        return "structure", describe_structure(value)
    name = _true_name(kind) if is_ours(kind.__module__) else None
    if name and isinstance(value, enum.Enum):
        return name, value.name
    if name and isinstance(value, str):
        return name, str(value), _attributes(value)
    if name and isinstance(value, tuple):
        return name, describe(tuple(value)), _attributes(value)
    if name and (dataclasses.is_dataclass(value) or _keeps_all_in_attributes(kind)):
        return name, _attributes(value)
    if isinstance(value, np.ndarray | np.generic | np.dtype) and kind.__module__.startswith(
        "numpy"
    ):
        return _describe_numpy(value)
    if kind is custom_jvp or (callable(value) and is_trusted(kind.__module__)):
        return "callable", _true_name(value)
    raise NotBuiltIn(f"an instance of {kind.__module__}.{kind.__qualname__} is not built in")


def _keeps_all_in_attributes(kind: type) -> bool:
    return all(is_ours(b.__module__) and "__slots__" not in vars(b) for b in kind.__mro__[:-1])


def _attributes(value: Any) -> list[Any]:
    """All of them, since one that is set on an instance can hide a method of its class."""
    found = dict(getattr(value, "__dict__", {}))
    if dataclasses.is_dataclass(value):
        found |= {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return _describe_items(dict(sorted(found.items())))


def _describe_numpy(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return "dtype", repr(value)
    if value.dtype.hasobject or isinstance(value, np.ma.MaskedArray):
        raise NotBuiltIn("an array of objects, or with a mask, is not built in")
    content = hashlib.sha256(value.tobytes()).hexdigest()
    return type(value).__name__, repr(value.dtype), value.shape, content


def _true_name(value: Any) -> tuple[str, str]:
    """The name by which this very object is imported from us or from a library in the key."""
    module = getattr(value, "__module__", None) or type(value).__module__
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    found: Any = sys.modules.get(module) if is_ours(module) or is_trusted(module) else None
    for part in name.split("."):
        found = getattr(found, part, None)
    if found is not value and value is not type(None):
        raise NotBuiltIn(f"{module}.{name} is not built in")
    return module, name


def home(function: types.FunctionType) -> str | None:
    """The module whose code a function is, whatever its `__module__` says."""
    name = function.__globals__.get("__name__", "")
    return (
        name if getattr(sys.modules.get(name), "__dict__", None) is function.__globals__ else None
    )


def _describe_function(function: types.FunctionType) -> Any:
    module = home(function)
    if not is_ours(module):
        name = _true_name(function)
        if not is_trusted(module):
            raise NotBuiltIn(f"{'.'.join(name)} was replaced")
        return "function", name
    wrapped = getattr(function, "__wrapped__", None)
    if wrapped is not None and module == f"{PACKAGE}.programs.jit":
        return "program", describe(wrapped)
    try:
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        captured = describe((closure, function.__defaults__, function.__kwdefaults__))
    except (ValueError, RecursionError):  # an empty cell, or a function that holds itself
        raise NotBuiltIn(f"the closure of {function.__qualname__} has no description") from None
    return module, _code_digest(function.__code__), captured


@functools.lru_cache(maxsize=8192)  # several times the number of our functions
def _code_digest(code: types.CodeType) -> str:
    """The code that runs, which a reload or an outdated .pyc can set apart from the source."""
    constants = [
        _code_digest(constant) if isinstance(constant, types.CodeType) else describe(constant)
        for constant in code.co_consts
    ]
    return digest(code.co_name, code.co_firstlineno, code.co_code.hex(), code.co_names, constants)

"""The library as it stands in this process: its files at import, and what was changed since."""

import functools
import hashlib
import sys
import types
from pathlib import Path
from typing import Any

from jax.extend.backend import register_backend_cache

from jaxsv.programs.description import (
    PACKAGE,
    NotBuiltIn,
    describe,
    digest,
    home,
    is_ours,
    is_trusted,
)
from jaxsv.transforms.settings import custom_jvp

# No program runs their code. Some are imported late, and some hold state that changes.
_ON_THE_HOST = (
    *("__main__", "cli", "io", "programs", "report"),
    *("smooth.dupire", "smooth.fit", "smooth.layout", "smooth.problem"),
    *("smooth.response", "smooth.riccati"),
)
_NEVER_TRACED = tuple(f"{PACKAGE}.{part}." for part in _ON_THE_HOST)
# Where Python's and JAX's decorators keep the functions that they are given.
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "method", "fun", "jvp", "fwd", "bwd")
_BINDERS = (functools.partial, functools.partialmethod, types.MethodType)
# Their objects, such as type variables, loggers, locks and primitives, carry no numbers.
_MARKER_MODULES = ("__future__", "_abc", "_thread", "jax._src.core", "logging", "typing")


def _read_files() -> str | None:
    root = Path(__file__).parents[1]
    content = hashlib.sha256()
    try:
        paths = sorted(root.rglob("*.py"))
        for path in paths:
            content.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    except OSError:
        return None
    return content.hexdigest() if paths else None


# Read now, in a few milliseconds: by the first call, an editor or an upgrade may have changed them.
_FILES = _read_files()


def library_state() -> str:
    """A digest of our files, and of the live code and constants of every module that is traced.

    Raises `NotBuiltIn` if a user's code has been patched in.
    """
    if _FILES is None:
        raise NotBuiltIn("the library's source cannot be read")
    states = {
        name: _checked_state(name, module)
        for name, module in sorted(sys.modules.copy().items())
        if is_ours(name) and not f"{name}.".startswith(_NEVER_TRACED)
    }
    return digest(_FILES, states)


@functools.cache
def _states_seen() -> dict[str, set[str | None]]:
    """JAX keeps traces of inner functions, so a patch that was undone counts until they go."""
    return {}


register_backend_cache(_states_seen, "jaxsv patches")


def _checked_state(name: str, module: types.ModuleType) -> str:
    seen = _states_seen().setdefault(name, set())
    try:
        state = _module_state(module)
    except NotBuiltIn as error:
        seen.add(None)
        raise NotBuiltIn(f"in {name}, {error}") from None
    seen.add(state)
    if len(seen) > 1:
        raise NotBuiltIn(f"{name} was changed in this process")
    return state


def _module_state(module: types.ModuleType) -> str:
    members = []
    for name, value in sorted(vars(module).items()):
        is_submodule = value is sys.modules.get(f"{module.__name__}.{name}", module)
        if name.startswith("__") or is_submodule:
            continue
        is_defined_here = isinstance(value, type) and value.__module__ == module.__name__
        members.append((name, _class_state(value) if is_defined_here else _member_state(value)))
    return digest(members)


def _class_state(kind: type) -> Any:
    # Python keeps notes of its own under special names, and adds some as it goes.
    members = [
        (name, _member_state(value))
        for name, value in sorted(vars(kind).items())
        if not name.startswith("__") or callable(value)
    ]
    return [(base.__module__, base.__qualname__) for base in kind.__mro__], members


def _member_state(value: Any) -> Any:
    if isinstance(value, types.ModuleType):
        return "module", value.__name__
    if isinstance(value, type):
        return _remembered_state(value)
    if isinstance(value, types.FunctionType) and not value.__closure__:
        defaults = value.__defaults__, value.__kwdefaults__
        return _remembered_state(value, value.__code__, any(defaults) and repr(defaults))
    return _fresh_state(value)


@functools.lru_cache(maxsize=8192)  # several times the number of our functions and classes
def _remembered_state(value: Any, *changeable_parts: Any) -> str:
    """Most members are met in several modules, and again for each program."""
    return repr(_fresh_state(value))


def _fresh_state(value: Any) -> Any:
    """Like `describe`, but with room for the machinery that libraries put in our namespaces."""
    if isinstance(value, types.FunctionType) and _is_generated(value):
        return "generated", value.__name__
    try:
        return describe(value)
    except NotBuiltIn:
        if isinstance(value, dict):
            return [(describe(key), _member_state(item)) for key, item in value.items()]
        if isinstance(value, tuple | list) and is_trusted(type(value).__module__):
            return [_member_state(item) for item in value]
        if not _is_machinery(value):
            raise
    inner = [getattr(value, name, None) for name in _WRAPPED]
    parts = [_member_state(part) for part in inner if callable(part)]
    return type(value).__name__, getattr(value, "__name__", None), parts


def _is_generated(function: types.FunctionType) -> bool:
    """A method that `dataclass` or `NamedTuple` wrote from the fields."""
    module = function.__globals__.get("__name__", "")
    if function.__code__.co_filename == "<string>":
        return is_ours(module) or module.startswith("namedtuple_")
    return module == "collections"


def _is_machinery(value: Any) -> bool:
    """A library's wrapper around functions, or a marker such as a type alias or a descriptor."""
    if isinstance(value, types.FunctionType):
        return is_trusted(home(value)) and (hasattr(value, "__wrapped__") or not value.__closure__)
    module = value.__module__ if isinstance(value, type) else type(value).__module__
    if module in _MARKER_MODULES or type(value) in (types.UnionType, custom_jvp):
        return True
    # Any other object may hold numbers or arguments that we cannot read.
    is_code = callable(value) or hasattr(type(value), "__get__")
    return is_trusted(module) and is_code and not isinstance(value, _BINDERS)

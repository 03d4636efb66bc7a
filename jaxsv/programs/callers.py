"""What the stack shows of the code that has called the library."""

import sys
from collections.abc import Iterator
from types import FrameType

import jax

from jaxsv.arrays import is_placed

_OURS = ("jaxsv", "equinox", "dataclasses")
# The modules of JAX whose transformations hold a user's arguments, and the names that they use.
_TRANSFORMATIONS, _ARGUMENTS = ("jax._src.api", "jax._src.pjit"), ("args", "kwargs", "primals")
_EXPORT = "jax._src.export._export"


def level_of_caller() -> int:
    """The `stacklevel` of the nearest code that is not the library's, nor building a module."""
    modules = (module for module, _ in _outward(sys._getframe(1)))
    return next((level for level, name in enumerate(modules, 1) if _is_caller(name)), 1)


def _is_caller(module: str) -> bool:
    """The command line is one too, and filters the warnings that it words for itself."""
    return module.partition(".")[0] not in _OURS or module.startswith("jaxsv.cli")


def caller_is_confined() -> bool:
    """Whether the function being traced will be exported, or run on some of the devices only.

    A program that names all devices would fail there, and no tracer tells of either. Should JAX
    rename these modules the answer is False, and `jax.default_device` still says the same.
    """
    for module, frame in _outward(sys._getframe(1)):
        if module == _EXPORT:
            return True
        if module in _TRANSFORMATIONS:
            arguments = jax.tree.leaves([frame.f_locals.get(name) for name in _ARGUMENTS])
            if any(is_placed(x) and x.devices() != set(jax.devices()) for x in arguments):
                return True
    return False


def _outward(frame: FrameType | None) -> Iterator[tuple[str, FrameType]]:
    """Each frame with the name of its module."""
    while frame is not None:
        yield frame.f_globals.get("__name__", ""), frame
        frame = frame.f_back

"""The child process of `isolation.py`. Of jaxsv it imports only the reader that it is sent."""

import contextlib
import math
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

READY = b"ready\n"
# Each cell of the rows sent, or of a message's `work`, earns several times the time that it takes.
_SECONDS_A_CELL = 5e-6


def messages(reader: Callable[..., Iterator], arguments: tuple) -> Iterator[Any]:
    """What a reader yields, and then any error as a MemoryError or a RuntimeError."""
    try:
        yield from reader(*arguments)
    except (KeyboardInterrupt, GeneratorExit):
        raise
    except MemoryError:
        yield MemoryError()
    except BaseException as error:  # a panic in Rust is no Exception
        said = " ".join(str(error).split()) or type(error).__name__
        yield RuntimeError(said[:200])


def _limit(name: str, most: float) -> None:
    """Windows has no such limits, and macOS does not enforce that on memory."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        kind = getattr(resource, name)
        hard = resource.getrlimit(kind)[1]
        soft = math.ceil(most) if hard == resource.RLIM_INFINITY else min(math.ceil(most), hard)
        resource.setrlimit(kind, (soft, hard))


def _skip_initialisers() -> None:
    """Stand in for the two packages whose `__init__` would import JAX, which takes a second."""
    folder = Path(__file__).parents[2]
    for name, path in (("jaxsv", folder.parent), ("jaxsv.io", folder)):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(path)]


def _serve() -> None:
    source, sink = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    sink.write(READY)
    sink.flush()
    sys.path[:], memory, seconds = pickle.load(source)
    _limit("RLIMIT_CORE", 0)
    _limit("RLIMIT_AS", memory)
    _limit("RLIMIT_CPU", seconds)
    _skip_initialisers()
    for message in messages(*pickle.load(source)):
        pickle.dump(message, sink)
        sink.flush()
        work = sum(map(len, message)) if type(message) is list else getattr(message, "work", 0)
        seconds += _SECONDS_A_CELL * work
        _limit("RLIMIT_CPU", seconds)
    pickle.dump(None, sink)
    sink.flush()


if __name__ == "__main__":
    _serve()

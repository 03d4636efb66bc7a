"""Run a native reader in a process of its own, whose memory and time are capped.

Such a reader takes whatever memory a file asks for before anything can be counted, and aborts its
process if there is too little. Here that costs only the child, which `worker.py` runs.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

from jaxsv.io.quotes.formats import worker

# One thread for each library, and no arenas, since they would reserve much of the cap.
_ENVIRONMENT = {
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "MALLOC_ARENA_MAX": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "RUST_BACKTRACE": "0",
}
# Holds the largest workbook within the other limits, and leaves the parent room within 4 GB.
_MEMORY = 5 * 2**29
# The processor time to open a file, which is ten times what a sound one takes.
_SECONDS, _SECONDS_A_BYTE = 10, 0.25 / 2**20


class Exhausted(Exception):
    """The reader ran out of its memory or its time. The message completes "takes …"."""


def isolated(reader: Callable[..., Iterator], size: int, *arguments: Any) -> Generator:
    """What `reader(*arguments)` yields, for a file of `size` bytes unpacked.

    Its module must not import JAX. Whatever it raises arrives as a RuntimeError, or as `Exhausted`.
    """
    child = _start()
    if child is None:
        yield from map(_opened, worker.messages(reader, arguments))
        return
    assert child.stdin and child.stdout
    try:
        with contextlib.suppress(OSError), child.stdin:  # if it has died, its status says why
            pickle.dump((sys.path, _MEMORY, _SECONDS + size * _SECONDS_A_BYTE), child.stdin)
            pickle.dump((reader, arguments), child.stdin)
        while (message := pickle.load(child.stdout)) is not None:
            yield _opened(message)
    except (EOFError, pickle.UnpicklingError):
        raise _cause(child.wait()) from None
    finally:
        _stop(child)


def _start() -> subprocess.Popen | None:
    """None where no Python can be started, as in a frozen or an embedding program."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith(
        "py"
    ):
        return None
    try:
        child = subprocess.Popen(
            [sys.executable, "-P", worker.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ENVIRONMENT,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        return None
    assert child.stdout
    # A site's start-up script may print first.
    if any(line.endswith(worker.READY) for line in child.stdout):
        return child
    _stop(child)
    return None


def _stop(child: subprocess.Popen) -> None:
    child.kill()
    with contextlib.suppress(OSError), child:  # which closes its pipes and waits
        pass


def _opened(message: Any) -> Any:
    if isinstance(message, MemoryError):
        raise _cause(-signal.SIGABRT)
    if isinstance(message, Exception):
        raise message
    return message


def _cause(status: int) -> Exception:
    if hasattr(signal, "SIGXCPU") and status == -signal.SIGXCPU:
        return Exhausted("far longer than its size allows")
    # Rust and C++ abort when memory is refused, and Linux kills when there is none.
    if status in (-signal.SIGABRT, -getattr(signal, "SIGKILL", signal.SIGABRT)):
        return Exhausted(f"more than the limit of {_MEMORY / 2**30:g} GB of memory")
    return RuntimeError(f"its reader stopped with status {status}")

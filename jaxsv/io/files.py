"""Reading a file within a limit, and writing one whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path
from typing import Any


def read_bounded(source: Any, limit: int) -> bytes | str:
    """The content of a path or an open file, refused unread where its size is known."""
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))  # Path.expanduser raises for an unknown user
        require_size(path.stat().st_size, limit)
        with path.open("rb") as file:
            return read_bounded(file, limit)
    if not hasattr(source, "read"):
        raise ValueError(f"expected a path or an open file, got {type(source).__name__}")
    content = source.read(limit + 1)
    require_size(len(content), limit)
    return content


def require_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"the file holds more than the limit of {limit // 2**20} MB")


def write_atomically(path: str | os.PathLike, text: str) -> None:
    """Write beside the file and then take its place, so that a failure leaves the old one."""
    target = Path(os.path.expanduser(path))
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)

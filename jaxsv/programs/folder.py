"""A private folder of checksummed entries, bounded in size."""

import contextlib
import dataclasses
import hashlib
import os
import stat
import sys
import tempfile
import warnings
from pathlib import Path
from typing import TypeAlias

Choice: TypeAlias = bool | str | os.PathLike[str]

# A program takes 0.1 to a few MB, so this holds several hundred.
_MOST_BYTES = 512 * 2**20
_SUFFIX = ".jaxsv"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclasses.dataclass(frozen=True)
class Folder:
    """No operation raises for a fault of the disk, and none needs a lock."""

    root: Path

    @property
    def path(self) -> Path:
        """A folder of our own, since the user's may hold other files and be open to readers."""
        return self.root / "programs"

    def prepare(self) -> None:
        """Make the folder. Raises ValueError if others could put code in it, or else OSError."""
        for path in (self.root, self.path):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if fault := _exposure(path.stat()):
                raise ValueError(
                    f"the cache folder {path} {fault}, and its entries are executable code: "
                    "use a folder that only you can write"
                )
        if stat.S_IMODE(self.path.stat().st_mode) & 0o077:
            self.path.chmod(0o700)

    def read(self, key: str) -> bytes | None:
        path = self.path / (key + _SUFFIX)
        try:
            with path.open("rb") as file:
                # The open file is checked, since the folder may have been swapped after `prepare`.
                if _exposure(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != _checksum(key, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the time of last use, which most disks no longer keep for reads
        return content

    def write(self, key: str, content: bytes) -> None:
        with contextlib.suppress(OSError, ValueError):
            self.prepare()  # the user may have deleted it
            # With our suffix, the draft of a process that was killed is evicted in its turn.
            descriptor, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.path)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.replace(draft, self.path / (key + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._evict()

    def _evict(self) -> None:
        """Remove the entries that were used longest ago, until the rest fit."""
        found = []
        for path in self.path.glob("*" + _SUFFIX):
            with contextlib.suppress(OSError):  # another process is evicting too
                status = path.stat()
                found.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(found, reverse=True):
            total += size
            if total > _MOST_BYTES:
                with contextlib.suppress(OSError):
                    path.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key, so that a sound entry under the wrong name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _exposure(status: os.stat_result) -> str | None:
    """How someone else could have written a file or folder, if they could."""
    if not hasattr(os, "geteuid"):  # Windows, where modes say nothing
        return None
    if status.st_uid != os.geteuid():
        return "belongs to another user"
    return "can be written by others" if status.st_mode & 0o022 else None


def _user_cache() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _named(choice: Choice) -> Path:
    if not isinstance(choice, str | os.PathLike) or choice == "":
        raise ValueError(f"cache must be True, False or a folder, got {choice!r}")
    return Path(choice).expanduser()


def _opened(choice: Choice) -> Folder | None:
    if choice is False:
        return None
    try:
        folder = Folder((_user_cache() / "jaxsv" if choice is True else _named(choice)).absolute())
        folder.prepare()
    except (OSError, RuntimeError):  # the second, where there is no home
        return None
    except ValueError as error:
        if choice is not True:
            raise
        warnings.warn(f"compiled programs are not kept: {error}", stacklevel=4)
        return None
    return folder


_in_use: Folder | None = None


def use(choice: Choice) -> None:
    """Keep programs in the user's cache folder (True), nowhere (False), or in this folder."""
    global _in_use
    _in_use = _opened(choice)


def in_use() -> Folder | None:
    return _in_use

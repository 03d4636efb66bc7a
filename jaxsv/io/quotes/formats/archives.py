"""What is inside zip, tar, gzip, bzip2 and xz files. Only bytes that come out are believed."""

import contextlib
import importlib
import io
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from jaxsv.io.quotes.formats.budget import Budget

_ZIP, _EMPTY_ZIP, _ZIP_ENTRY = b"PK\x03\x04", b"PK\x05\x06", b"PK\x01\x02"
# The module that opens each. Python may be built without bz2 and lzma, so they load on use.
_STREAMS = {rb"\x1f\x8b\x08": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_UNREAD = {b"7z\xbc\xaf\x27\x1c": "7z", b"Rar!\x1a\x07": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "xl/_rels/workbook.xml.rels"}
# What macOS, Windows and Office leave beside a user's files.
_LITTER = re.compile(r"(?i)(?:^|/)(?:__MACOSX/|\.(?!\.?/)|~\$|thumbs\.db$|desktop\.ini$)")
# zipfile unpacks all that it reads of an LZMA member, which may grow 7,000 times: to 100 MB here.
_STEP = 2**14


def is_zip(content: bytes) -> bool:
    return content.startswith((_ZIP, _EMPTY_ZIP))


def is_tar(content: bytes) -> bool:
    return content[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in content[:257]


def compression(content: bytes) -> str | None:
    """The module that unpacks a single compressed file, if this is one."""
    for mark, name in _UNREAD.items():
        if content.startswith(mark):
            raise ValueError(f"the file is packed as {name}, which cannot be read: unpack it first")
    return next((name for mark, name in _STREAMS.items() if re.match(mark, content)), None)


@contextlib.contextmanager
def _unpacking(fault: str = "the archive is damaged or cut short") -> Iterator[None]:
    """Damage raises a dozen kinds of error in these libraries, ValueError among them."""
    try:
        yield
    except MemoryError:
        raise
    except (ImportError, NotImplementedError) as error:
        raise ValueError(
            f"the archive cannot be unpacked here ({error}): unpack it first"
        ) from None
    except Exception as error:
        raise ValueError(f"{fault} ({error!s:.100})") from None


def _pieces(stream: IO[bytes], room: int) -> Iterator[bytes]:
    """Until the end, or until just past the room."""
    while room >= 0 and (piece := stream.read(_STEP)):
        room -= len(piece)
        yield piece


def _read(stream: Any, budget: Budget) -> bytes:
    content = io.BytesIO()
    with _unpacking(), stream:
        content.writelines(_pieces(stream, budget.room()))
    budget.take_bytes(content.tell())
    return content.getvalue()


def decompress(content: bytes, module: str, budget: Budget) -> bytes:
    with _unpacking():
        stream = importlib.import_module(module).open(io.BytesIO(content))
    return _read(stream, budget)


def open_zip(content: bytes, budget: Budget) -> zipfile.ZipFile:
    # Opening makes an object of every entry, however many the directory says that it has.
    budget.take_parts(content.count(_ZIP_ENTRY))
    with _unpacking("the file is not a workbook or an archive that can be opened"):
        return zipfile.ZipFile(io.BytesIO(content))


def is_workbook(archive: zipfile.ZipFile) -> bool:
    names = {name.replace("\\", "/").lower() for name in archive.namelist()}
    is_office = {"[content_types].xml", "_rels/.rels"} <= names and any(
        PurePosixPath(name).stem == "workbook" for name in names
    )
    return is_office or bool(names & _WORKBOOK_PARTS) or {"mimetype", "content.xml"} <= names


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """All that a member holds. zipfile would stop at its stated size, where calamine goes on."""
    bare = zipfile.ZipInfo(member.orig_filename)  # which has no checksum
    bare.header_offset, bare.flag_bits = member.header_offset, member.flag_bits
    bare.compress_size, bare.file_size = member.compress_size, 2**62
    if member.compress_type == zipfile.ZIP_BZIP2:  # which zipfile would unpack without a bound
        return importlib.import_module("bz2").open(archive.open(bare))
    bare.compress_type = member.compress_type
    return archive.open(bare)


def measure_workbook(archive: zipfile.ZipFile, budget: Budget) -> int:
    """Take the true size of a workbook's parts from the budget, without keeping them."""
    budget.require_room(sum(part.file_size for part in archive.infolist()), bulky=True)
    total = 0
    for part in archive.infolist():
        size = 0
        # Damage is for calamine to judge, since it may be in a part that is never read.
        with contextlib.suppress(ValueError), _unpacking(), _open(archive, part) as stream:
            for piece in _pieces(stream, budget.room(bulky=True)):
                size += len(piece)
        budget.take_bytes(size, bulky=True)
        total += size
    return total


def _is_litter(name: str) -> bool:
    return bool(_LITTER.search(name.replace("\\", "/")))


def zip_members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    files = [m for m in archive.infolist() if m.filename[-1:] != "/" and not _is_litter(m.filename)]
    return {member.filename: member for member in files}


def read_zip_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, budget: Budget) -> bytes:
    if member.flag_bits & 1:
        raise ValueError("the archive needs a password: unpack it first")
    budget.require_room(member.file_size)
    with _unpacking():
        stream = _open(archive, member)
    content = _read(stream, budget)
    if zlib.crc32(content) != member.CRC:
        raise ValueError("the archive is damaged: a checksum is wrong")
    return content


def tar_members(content: bytes, budget: Budget) -> dict[str, slice]:
    """Where each file lies. A tar packs nothing, so its bytes have been counted already."""
    members: dict[str, slice] = {}
    with _unpacking():
        archive = tarfile.TarFile(fileobj=io.BytesIO(content))
    while True:
        with _unpacking():
            member = archive.next()
        if member is None:
            return members
        budget.take_parts(1)
        if member.issparse():
            raise ValueError("the archive holds a sparse file: unpack it first")
        if member.isfile() and not _is_litter(member.name):
            place = slice(member.offset_data, member.offset_data + member.size)
            members[member.name.removeprefix("./")] = place

"""From bytes to text."""

import codecs
import re

from jaxsv.io.quotes.formats.sheet import NotATable
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.chinese import legacy_encoding

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The bytes that show the encoding: enough to get well past any titles.
_SAMPLE = 2**16
# In UTF-16, Latin text has a zero in every other byte, which is half of all, and none between.
_MANY_ZEROS, _FEW_ZEROS = 0.4, 0.02
# Text in a code page is UTF-8 only by chance, in a few of its letters beyond ASCII.
_MOST_DAMAGED = 0.2


def decode(content: bytes, request: Request) -> str:
    encoding = request.encoding or _marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        if encoding:
            raise NotATable(f"the file is not {encoding} text: it is binary or damaged") from None
    encoding = _likeliest_encoding(content[:_SAMPLE])
    fault = "has stray bytes," if encoding == "UTF-8" else "is not UTF-8"
    request.note(
        f"The text {fault} and was read as {encoding}; {option('encoding', 'NAME')} says otherwise."
    )
    return content.decode(encoding, errors="replace")


def _likeliest_encoding(head: bytes) -> str:
    beyond_ascii = re.findall(r"[^\x00-\x7f]", head.decode(errors="replace"))
    if beyond_ascii.count("\ufffd") < _MOST_DAMAGED * len(beyond_ascii):
        return "UTF-8"
    return (legacy_encoding(head) or "").upper() or "Windows-1252"


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > _MANY_ZEROS * len(head) and min(even, odd) < _FEW_ZEROS * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None

"""From bytes to text."""

import codecs
import re

from jaxsv.io.quotes.formats.sheet import NotATable
from jaxsv.io.quotes.request import Request, option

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
# Most Western text is also valid GB18030, so it takes a word that tables of options have: strike,
# option, expiry, date, code, call and put in two ways, or a kind of price.
_CHINESE = re.compile("行权|执行价|期权|到期|日期|代码|认购|认沽|看涨|看跌|[买卖新盘算]价")


def decode(content: bytes, request: Request) -> str:
    encoding = request.encoding or _marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        if encoding:
            raise NotATable(f"the file is not {encoding} text: it is binary or damaged") from None
    is_chinese = _CHINESE.search(content[:_SAMPLE].decode("gb18030", errors="replace"))
    encoding = "GB18030" if is_chinese else "Windows-1252"
    request.note(
        f"The text is not UTF-8 and was read as {encoding}; "
        f"{option('encoding', 'NAME')} says otherwise."
    )
    return content.decode(encoding, errors="replace")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > _MANY_ZEROS * len(head) and min(even, odd) < _FEW_ZEROS * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None

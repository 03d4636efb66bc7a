"""The table in a Parquet file."""

import contextlib
import importlib.util
from typing import Any

from jaxsv.io.quotes.formats.budget import Budget
from jaxsv.io.quotes.formats.isolation import Exhausted, isolated
from jaxsv.io.quotes.formats.parquet_rows import Batch, parquet_rows
from jaxsv.io.quotes.formats.sheet import Sheet


def is_parquet(content: bytes) -> bool:
    """Its first page's header follows the mark, where a heading such as PAR1 has text."""
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or content[4:5] == b"\x15")


def read_parquet(content: bytes, budget: Budget) -> Sheet:
    if importlib.util.find_spec("pyarrow") is None:
        raise ValueError("the file is Parquet, which needs pyarrow: run pip install pyarrow")
    rows: list[Any] = []
    try:
        with contextlib.closing(isolated(parquet_rows, len(content), content)) as messages:
            shape = next(messages)
            unread = max(0, shape.height)
            budget.take_table(unread, shape.width)
            budget.require_room(shape.size, bulky=True)
            for message in messages:
                if isinstance(message, Batch):
                    budget.take_bytes(message.size, bulky=True)
                    budget.take_table(max(0, message.height - unread), shape.width)
                    unread = max(0, unread - message.height)
                else:
                    rows += message
    except Exhausted as error:
        raise ValueError(
            f"the Parquet file takes {error} to unpack: save only the columns that are needed"
        ) from None
    except RuntimeError as error:
        raise ValueError(f"the file is not Parquet that can be opened ({error})") from None
    return Sheet("", rows)

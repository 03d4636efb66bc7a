"""From a path, an open file or a DataFrame to rows of cells."""

import os
from pathlib import Path
from typing import Any

from jaxsv.io.files import read_bounded
from jaxsv.io.quotes.formats.budget import Budget
from jaxsv.io.quotes.formats.contents import Reader
from jaxsv.io.quotes.formats.frames import read_frame
from jaxsv.io.quotes.formats.sheet import Sheet
from jaxsv.io.quotes.request import Request

__all__ = ["Sheet", "file_name", "read_sheets"]

# Every cell becomes a Python object, so these bound the memory that a wrong file can take.
MAX_BYTES = 200 * 2**20
MAX_ROWS = 2_000_000


def file_name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else ""


def read_sheets(source: Any, request: Request) -> list[Sheet]:
    budget = Budget(MAX_BYTES, MAX_ROWS)
    if hasattr(source, "columns") and hasattr(source, "itertuples"):
        return [read_frame(source, budget)]
    try:
        return Reader(request, budget, request.sheet).read(read_bounded(source, MAX_BYTES))
    except MemoryError:
        pass  # which frees what was read, before the message is made
    raise ValueError(
        "there is too little memory for the file: save only the columns that are needed"
    )

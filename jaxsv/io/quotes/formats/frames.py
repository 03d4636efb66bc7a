"""A DataFrame, known by its methods so that pandas need not be imported."""

from typing import Any

from jaxsv.io.quotes.formats.budget import Budget, require_width
from jaxsv.io.quotes.formats.sheet import Sheet, as_cell


def read_frame(frame: Any, budget: Budget) -> Sheet:
    budget.take_rows(len(frame))
    require_width(frame.shape[1])
    counts_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    is_grid = not any(isinstance(name, str | tuple) for name in frame.columns)
    index = frame.index.to_frame(index=False)
    if counts_rows and not (is_grid and 0 not in frame.index):
        index = index.iloc[:, :0]
    headings = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
    rows = [[*frame.index.names[: index.shape[1]], *headings]]
    if is_grid and list(frame.columns) == list(range(frame.shape[1])):
        rows = []  # read without a header, which is then among the rows
    columns = [part.iloc[:, j].tolist() for part in (index, frame) for j in range(part.shape[1])]
    return Sheet("", [tuple(map(as_cell, row)) for row in (*rows, *zip(*columns, strict=True))])

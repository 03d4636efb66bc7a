"""The limits of one file, which all its sheets and members draw on together."""

import dataclasses

# Excel's own width. Headings are slow to read, and no table of quotes comes near it.
MAX_COLUMNS = 16_384
# Sheets, members of an archive, or lists in JSON. A year of files by the hour is fewer.
MAX_PARTS = 10_000
# A cell takes up to 72 bytes, so these fit in 3 GB. An empty one takes only its 8 in the row.
MAX_CELLS, _EMPTY_PER_CELL = 40_000_000, 8
# Each cell of a grid is a quote. A quote takes about 400 bytes while it is cleaned.
MAX_GRID = 6_000_000
# A workbook's markup, and Parquet's numbers in binary, are bulkier than the same table in text.
_BULK = 2


@dataclasses.dataclass
class Budget:
    """What a file has taken so far. Each method refuses the file if it then has too much."""

    max_bytes: int
    max_rows: int
    unpacked: float = 0
    rows: int = 0
    cells: float = 0
    parts: int = 0

    def room(self, bulky: bool = False) -> int:
        """The bytes that may still be unpacked."""
        return int((self.max_bytes - self.unpacked) * (_BULK if bulky else 1))

    def require_room(self, size: int, bulky: bool = False) -> None:
        if size > self.room(bulky):
            limit = self.max_bytes * (_BULK if bulky else 1)
            raise ValueError(f"the file unpacks to more than the limit of {limit // 2**20} MB")

    def take_bytes(self, size: int, bulky: bool = False) -> None:
        self.require_room(size, bulky)
        self.unpacked += size / (_BULK if bulky else 1)

    def take_rows(self, count: int) -> None:
        self.rows += count
        if self.rows > self.max_rows:
            raise ValueError(
                f"the file has at least {self.rows:,} rows, "
                f"more than the limit of {self.max_rows:,}"
            )

    def take_cells(self, filled: int = 0, empty: int = 0) -> None:
        self.cells += filled + empty / _EMPTY_PER_CELL
        if self.cells > MAX_CELLS:
            raise ValueError(
                f"the file has more than the limit of {MAX_CELLS:,} cells: "
                "save only the rows and columns that are needed"
            )

    def take_table(self, height: int, width: int) -> None:
        require_width(width)
        self.take_rows(height)
        self.take_cells(height * width)

    def take_parts(self, count: int) -> None:
        self.parts += count
        if self.parts > MAX_PARTS:
            raise ValueError(
                f"the file has more than the limit of {MAX_PARTS:,} sheets, members or lists"
            )


def require_grid(cells: int) -> None:
    if cells > MAX_GRID:
        raise ValueError(f"the grid has {cells:,} cells, more than the limit of {MAX_GRID:,}")


def require_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(f"the file has {width:,} columns, more than the limit of {MAX_COLUMNS:,}")

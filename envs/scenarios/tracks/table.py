"""Splitting the text of a log into a header and rows of cells."""

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.tracks import headings

_DELIMITERS = "\t;,| "
_PREAMBLE = 200  # rows; how far down the header may be
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"%|//|#(?![A-Z/0#]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_BLANKS = {"", "nan", "-nan", "na", "n/a", "null", "none"}  # what loggers write when they have lost the body


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Table:
    above: list[Row]
    header: Row | None
    rows: list[Row]

    @property
    def names(self) -> list[str]:
        """A heading for each column; empty where there is none."""
        return self.header.cells if self.header else [""] * len(self.rows[0].cells)

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def numbers(self, column: int, name: str) -> Array:
        """A column's values, with NaN for a blank. `name` is what an error calls it."""
        cells = self.cells(column)
        values = np.array([float(cell.replace(",", ".")) if is_number(cell) else math.nan for cell in cells])
        for k in np.flatnonzero(~np.isfinite(values)):
            if cells[k].lower() not in _BLANKS:
                raise ValueError(
                    f"row {self.rows[k].line}: {name} is {cells[k][:40]!r}; write a finite number such as 1.5"
                )
        return values

    def listing(self) -> str:
        """The columns by number, for an error message."""
        shown = (self.header or self.rows[0]).cells
        listed = ", ".join(f"{k} {name[:30]!r}" for k, name in enumerate(shown[:24], 1))
        more = f" and {len(shown) - 24} more" if len(shown) > 24 else ""
        return f"The columns {'are' if self.header else 'begin with'} {listed}{more}"

    def check_marks(self, columns: list[int]) -> None:
        """In a file with both decimal marks, 1,250 could be a thousand times 1.250."""
        cells = [self.cells(column) for column in columns]
        if all(any(mark in "".join(column) for column in cells) for mark in ".,"):
            for row, *own in zip(self.rows, *cells, strict=True):
                for cell in own:
                    if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
                        raise ValueError(
                            f"row {row.line}: {cell!r} is ambiguous in a file with both points and commas; "
                            "use one decimal mark and no thousands separator"
                        )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def split(text: str) -> Table:
    """Find the delimiter, the header and the rows under it. Raises `ValueError` or `csv.Error`."""
    heads = {delimiter: list(islice(_rows(text, delimiter), _PREAMBLE)) for delimiter in _DELIMITERS}
    for delimiter, head in heads.items():
        named = [k for k, row in enumerate(head) if headings.name_a_path(_uncommented(row).cells)]
        if named:  # a remark above the header may mention the same names
            data = next((k for k in range(named[0], len(head)) if _is_data(head[k])), len(head))
            at = max(k for k in named if k <= data)
            if data < len(head) or not any(_is_data(row) for other in heads.values() for row in other):
                return _table(list(_rows(text, delimiter)), at, at + 1)
    for delimiter, head in heads.items():
        if (data := next((k for k, row in enumerate(head) if _is_data(row)), -1)) >= 0:
            width = len(head[data].cells)
            # A row of words is a header if it spans the columns, or is neither a comment nor a one-cell title.
            above = _uncommented(head[data - 1]).cells if data else []
            spans = len(above) >= width or (len(above) > 2 and not _COMMENT.match(head[data - 1].cells[0]))
            if delimiter == " " and above:
                spans = len(above) == width
            return _table(list(_rows(text, delimiter)), data - 1 if spans else None, data)
    raise ValueError("has no rows of numbers; write a line `t,x,y,z`, and under it a line for each waypoint")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(
        io.StringIO(text.replace("\t", " ") if delimiter == " " else text), delimiter=delimiter, skipinitialspace=True
    )
    for raw in reader:
        cells = [cell.strip().strip("'") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(reader.line_num, cells)


def _is_data(row: Row) -> bool:
    numbers = sum(map(is_number, row.cells))
    words = sum(cell.lower() not in _BLANKS for cell in row.cells) - numbers
    return numbers >= 2 and numbers > words and not _COMMENT.match(row.cells[0])


def _uncommented(row: Row) -> Row:
    """The row without a comment mark, or a label such as `# columns:`, before its first cell."""
    first = re.sub(r"^[#%/ ]*(\w+ *:( +|$))?" if _COMMENT.match(row.cells[0]) else "^", "", row.cells[0])
    if first or not row.cells[0]:
        return Row(row.line, [first, *row.cells[1:]])
    return Row(row.line, row.cells[2:] if row.cells[1:] and row.cells[1].endswith(":") else row.cells[1:])


def _table(rows: list[Row], header_at: int | None, begin: int) -> Table:
    below = [row for row in rows[begin:] if not _COMMENT.match(row.cells[0])]
    if header_at is None:
        return Table(rows[:begin], None, below)
    line, names = _uncommented(rows[header_at])
    below = [row for row in below if row.cells != rows[header_at].cells]
    if below and len(names) > len(below[0].cells):  # spaces have parted `t [s]` into two cells
        joined = re.sub(r"\0(?=[(\[][^\0]*[)\]](\0|$))", " ", "\0".join(names))
        names = joined.split("\0")
        if len(names) > len(below[0].cells) and names[0].endswith((":", "#")):  # a label, not a heading
            del names[0]
    if below and not any(map(is_number, below[0].cells)) and any(map(headings.is_unit, below[0].cells)):
        units = zip_longest(names, (cell.strip("[]()-") for cell in below.pop(0).cells), fillvalue="")
        names = [f"{name} ({unit})" if unit and headings.read(name).unit != unit else name for name, unit in units]
    if not below:
        raise ValueError(f"has no rows under the header in row {line}; add at least one")
    return Table(rows[:header_at], Row(line, names), below)

"""Splitting the text of a log into a header and rows of cells."""

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import islice, product, zip_longest
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.tracks import headings
from flockopt.envs.scenarios.tracks.choices import names_the_chosen

DELIMITERS = "\t;,| "
_PREAMBLE = 200  # rows; how far down the header may be
_TITLE_ROWS = 8  # how far above the header a title of numbers may be
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_STAMP = re.compile(
    r"(?P<date>\d{4}[-/]\d\d[-/]\d\d[T ])?(?P<time>\d?\d:\d\d:\d\d[.,\d]*) ?(?P<zone>Z|UTC|[-+][\d:]+)?"
)
_COMMENT = re.compile(r"%|//|#(?![A-Z/0#]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_BLANKS = {"", "nan", "-nan", "na", "n/a", "null", "none"}  # what loggers write when they have lost the body
# Where spaces separate the columns, they also part some headings. Each of these mends one kind; \0 is between cells.
_MENDS = (
    (r"\0(?=[(\[][^\0]*[)\]](\0|$))", " "),  # t [s]
    (r"^[^\0]*[:#]\0", ""),  # a label before the first heading
    (r"(?i)(?<=time)\0(?=stamp)", " "),
    (r"(?i)(?<![^\0])([^\0]{2,})\0(x[^\0]*)\0\1\0(y[^\0]*)", "\\1 \\2\0\\1 \\3"),  # Rover X Rover Y
    (r"(?i)(?<![^\0])(([^\0]{2,}) y[^\0]*)\0\2\0(z[^\0]*)", "\\1\0\\2 \\3"),  # and then Rover Z
)


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class LogTable:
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
        """A column's values, with NaN for a blank. `name` is what an error calls it; the times of "t" may be dates."""
        cells = self.cells(column)
        stamp = "a time such as 2024-05-31T14:00:00.5Z"
        if name == "t" and self.holds_dates(column):
            values = np.array(list(map(_seconds, cells)))
            example = stamp
        else:
            values = np.array([float(cell.replace(",", ".")) if is_number(cell) else math.nan for cell in cells])
            example = "a finite number such as 1.5" + (f", or in every row {stamp}" if name == "t" else "")
        for k in np.flatnonzero(~np.isfinite(values)):
            if cells[k].lower() not in _BLANKS:
                raise ValueError(f"row {self.rows[k].line}: {name} is {cells[k][:40]!r}; write {example}")
        return values

    def holds_dates(self, column: int) -> bool:
        return bool(_STAMP.fullmatch(next(filter(None, self.cells(column)), "")))

    def listing(self) -> str:
        """The columns by number, for an error message."""
        shown = (self.header or self.rows[0]).cells
        listed = ", ".join(f"{k} {name[:30]!r}" for k, name in enumerate(shown[:24], 1))
        more = f" and {len(shown) - 24} more" if len(shown) > 24 else ""
        return f"The columns {'are' if self.header else 'begin with'} {listed}{more}"

    def check_marks(self, columns: list[int]) -> None:
        """In a file with both decimal marks, 1,250 could be a thousand times 1.250."""
        cells = [self.cells(column) for column in columns if column >= 0 and not self.holds_dates(column)]
        if not all(any(mark in "".join(column) for column in cells) for mark in ".,"):
            return
        for row, *own in zip(self.rows, *cells, strict=True):
            for cell in own:
                if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
                    raise ValueError(
                        f"row {row.line}: {cell!r} is ambiguous in a file with both points and commas; "
                        "use one decimal mark and no thousands separator"
                    )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _seconds(cell: str) -> float:
    """Unix time from an ISO 8601 date, the seconds since midnight from a time of day, and otherwise NaN."""
    if not (stamp := _STAMP.fullmatch(cell)):
        return math.nan
    date = (stamp["date"] or "1970-01-01T").replace("/", "-")
    time = "0" * (stamp["time"][1] == ":") + stamp["time"]
    try:
        moment = datetime.fromisoformat(date + time + (stamp["zone"] or "").replace("UTC", "Z"))
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def split(text: str, columns: Any = None) -> LogTable:
    """Find the delimiter, the header and the rows under it. Raises `ValueError` or `csv.Error`.

    The header is the row with the headings that the key `columns` names, or else with an x and a y, or else the row of
    words above the numbers.
    """
    heads = {delimiter: list(islice(rows_of(text, delimiter), _PREAMBLE)) for delimiter in DELIMITERS}
    has_data = any(is_data(row) for head in heads.values() for row in head)
    tests: tuple[Any, ...] = (partial(names_the_chosen, columns), headings.name_a_path)
    for is_header, (delimiter, head) in product(tests, heads.items()):
        if not (named := [k for k, row in enumerate(head) if is_header(_uncommented(row).cells)]):
            continue
        data = _first_data(head, named[0])
        at = max(k for k in named if k <= data)  # a remark above the header may mention the same names
        if not has_data or (data < len(head) and (delimiter != " " or _spans(head[at], head[data:]))):
            return _table(list(rows_of(text, delimiter)), at, at + 1, data if columns else 0)
    for delimiter, head in heads.items():
        if (data := _first_data(head, 0)) < len(head):
            header = data - 1 if data and _is_header(head[data - 1], head[data:], delimiter) else None
            return _table(list(rows_of(text, delimiter)), header, data)
    raise ValueError("has no rows of numbers; write a line t,x,y,z, and under it a line for each waypoint")


def _first_data(head: list[Row], start: int) -> int:
    """Rows of numbers above a row of headings are titles, if none is laid out like the row under the headings."""

    def layout(row: Row) -> list[bool]:
        return [bool(cell) for cell in row.cells]

    first = next((k for k in range(start, len(head)) if is_data(head[k])), len(head))
    for k in range(first + 1, min(first + _TITLE_ROWS, len(head) - 1)):
        if _is_wordy(head[k]) and is_data(head[k + 1]) and layout(head[k + 1]) not in map(layout, head[first:k]):
            return k + 1
    return first


def _is_wordy(row: Row) -> bool:
    words = [cell for cell in row.cells if cell.lower() not in _BLANKS]
    return len(words) > 2 and not any(map(is_number, words)) and not _COMMENT.match(row.cells[0])


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, without their trailing empty cells."""
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        cells = [cell.strip().strip("'") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(reader.line_num, cells)


def is_data(row: Row) -> bool:
    numbers = sum(is_number(cell) or bool(_STAMP.fullmatch(cell)) for cell in row.cells)
    words = sum(cell.lower() not in _BLANKS for cell in row.cells) - numbers
    return numbers >= 2 and numbers > words and not _COMMENT.match(row.cells[0])


def _is_header(row: Row, below: list[Row], delimiter: str) -> bool:
    """A row of words is a header if it spans the columns, or is neither a comment nor a one-cell title."""
    names = _uncommented(row).cells
    width = len(below[0].cells)
    if delimiter == " ":
        return len(_mended(names, width)) == width
    return len(names) >= width or (len(names) > 2 and not _COMMENT.match(row.cells[0]))


def _spans(header: Row, below: list[Row]) -> bool:
    """Whether spaces part a header into no more headings than there are columns."""
    width = max(len(row.cells) for row in below if is_data(row))
    return len(_mended(_uncommented(header).cells, width)) <= width


def _mended(names: list[str], width: int) -> list[str]:
    for pattern, replacement in _MENDS:
        if len(names) > width:
            names = re.sub(pattern, replacement, "\0".join(names)).split("\0")
    return names


def _uncommented(row: Row) -> Row:
    """The row without a comment mark, or a label such as `# columns:`, before its first cell."""
    first = re.sub(r"^[#%/ ]*(\w+ *:( +|$))?" if _COMMENT.match(row.cells[0]) else "^", "", row.cells[0])
    if first or not row.cells[0]:
        return Row(row.line, [first, *row.cells[1:]])
    return Row(row.line, row.cells[2:] if row.cells[1:] and row.cells[1].endswith(":") else row.cells[1:])


def _table(rows: list[Row], header_at: int | None, begin: int, data: int = 0) -> LogTable:
    """Further rows of headings are passed over, up to the row `data`."""
    below = [row for row in rows[begin:] if not _COMMENT.match(row.cells[0])]
    if header_at is None:
        return LogTable(rows[:begin], None, below)
    line, names = _uncommented(rows[header_at])
    below = [row for row in below if row.cells != rows[header_at].cells]
    names = _mended(names, max((len(row.cells) for row in below), default=len(names)))
    if below and not any(map(is_number, below[0].cells)) and any(map(headings.is_unit, below[0].cells)):
        names = with_units(names, below.pop(0))
    if 0 < data < len(rows):
        titles = [k for k, row in enumerate(below[:_PREAMBLE]) if row.line < rows[data].line and _is_wordy(row)]
        below = below[max(titles, default=-1) + 1 :]
    if not below:
        raise ValueError(f"has no rows under the header in row {line}; add at least one")
    return LogTable(rows[:header_at], Row(line, names), below)


def with_units(names: list[str], row: Row) -> list[str]:
    """Headings with the units that `row` gives under them."""
    units = zip_longest(names, (cell.strip("[]()-") for cell in row.cells), fillvalue="")
    return [f"{name} ({unit})" if unit and headings.read(name).unit != unit else name for name, unit in units]

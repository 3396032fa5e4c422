"""Reading waypoints from a CSV file."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from flockopt.envs.scenarios.schema import waypoint_problem
from flockopt.envs.scenarios.text import read_text
from flockopt.errors import ScenarioError

_DELIMITERS = "\t;,| "
_HEADING = re.compile(r"(?:pos(?:ition)?[ _.]?)?(t|time|seconds|x|y|z)(?:[ _/]+(\w+)|\s*[(\[]\s*(\w+)\s*[)\]])?")
_UNITS = {
    "t": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0},
    "xyz": {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 1e-2, "mm": 1e-3},
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"#(?![A-Z/0#]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_Row = tuple[int, list[str]]  # line number, cells


def read_waypoints(path: Path) -> list[list[float]]:
    """Rows of [t, x, y, z], or of [t, x, y] when the file has no z column."""
    text = read_text(path)
    try:
        rows, columns, width = _table(text)
        table = np.array([_values(row, columns, width) for row in rows])
        _check_separators(rows, columns)
        if problem := waypoint_problem(table):
            raise ValueError(f"row {rows[problem[0]][0]}: {problem[1]}")
    except (ValueError, csv.Error) as error:
        raise ScenarioError(f"{path}: {error}") from None
    return table.tolist()


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        cells = [cell.strip().strip("'") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _table(text: str) -> tuple[list[_Row], dict[str, tuple[int, float]], int]:
    """The data rows, each quantity's column and unit factor, and the number of columns."""
    for has_header in (True, False):
        for delimiter in _DELIMITERS:
            for position, (line, cells) in enumerate(islice(_rows(text, delimiter), 50 if has_header else 1)):
                columns = _header(line, cells) if has_header else _plain_columns(cells)
                if columns:
                    below = islice(_rows(text, delimiter), position + has_header, None)
                    rows = [
                        row for row in below if not _COMMENT.match(row[1][0]) and not (has_header and row[1] == cells)
                    ]
                    if has_header and rows and _is_units(rows[0][1], columns):
                        units = zip_longest(cells, rows.pop(0)[1], fillvalue="")
                        columns = (
                            _header(line, [f"{name} ({unit.strip('[]()')})" if unit else name for name, unit in units])
                            or columns
                        )
                    if not rows:
                        raise ValueError(f"has no rows under the header in row {line}; add at least one")
                    return rows, columns, len(cells)
    raise ValueError("found no header with the columns t, x and y; start with the line `t,x,y,z`")


def _is_units(cells: list[str], columns: dict[str, tuple[int, float]]) -> bool:
    """Whether a row under the header gives units, starting with one of time."""
    index = columns["t"][0]
    return index < len(cells) and cells[index].strip("[]()").lower() in _UNITS["t"]


def _plain_columns(cells: list[str]) -> dict[str, tuple[int, float]]:
    if len(cells) in (3, 4) and all(_NUMBER.fullmatch(cell) for cell in cells):
        return {name: (index, 1.0) for index, name in enumerate("txyz"[: len(cells)])}
    return {}


def _header(line: int, cells: list[str]) -> dict[str, tuple[int, float]]:
    found: dict[str, list[tuple[int, float | None]]] = {name: [] for name in "txyz"}
    for index, cell in enumerate(cells):
        if match := _HEADING.fullmatch(cell.lower().lstrip("# ")):
            name, unit = match[1] if match[1] in "xyz" else "t", match[2] or match[3]
            found[name].append((index, _UNITS["t" if name == "t" else "xyz"].get(unit) if unit else 1.0))
    if not all(found[name] for name in "txy"):
        return {}
    columns = {}
    for name, matches in found.items():
        usable = [(index, factor) for index, factor in matches if factor]
        if len(usable) > 1:
            raise ValueError(f"row {line}: more than one column could be {name}; rename the others")
        if matches and not usable:
            raise ValueError(f"row {line}: unknown unit in {cells[matches[0][0]]!r}; use seconds and metres")
        if usable:
            columns[name] = usable[0]
    if "z" not in columns and (doubt := {cell.lower() for cell in cells} & {"alt", "altitude", "height", "h"}):
        raise ValueError(f"row {line}: rename the column {min(doubt)!r} to z, or remove it")
    return columns


def _values(row: _Row, columns: dict[str, tuple[int, float]], width: int) -> list[float]:
    line, cells = row
    if len(cells) > width:
        raise ValueError(
            f"row {line} has {len(cells)} cells for {width} columns; "
            "with decimal commas, separate the columns by semicolons"
        )
    values = []
    for name, (index, factor) in columns.items():
        cell = cells[index] if index < len(cells) else ""
        if not _NUMBER.fullmatch(cell) or not np.isfinite(value := float(cell.replace(",", "."))):
            raise ValueError(f"row {line}: {name} is {cell[:40]!r}; write a finite number such as 1.5")
        values.append(value * factor)
    return values


def _check_separators(rows: list[_Row], columns: dict[str, tuple[int, float]]) -> None:
    """In a file with both marks, 1,250 could be a thousand times 1.250."""
    cells = [(line, row[index]) for line, row in rows for index, _ in columns.values()]
    if all(any(mark in cell for _, cell in cells) for mark in ".,"):
        for line, cell in cells:
            if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
                raise ValueError(
                    f"row {line}: {cell!r} is ambiguous in a file with both points and commas; "
                    "use one decimal mark and no thousands separator"
                )

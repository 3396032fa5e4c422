"""The rows of each body in a log, as numbers."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.tracks.choices import Choices
from flockopt.envs.scenarios.tracks.cleaning import Samples
from flockopt.envs.scenarios.tracks.columns import Columns, units_of
from flockopt.envs.scenarios.tracks.log import ROW, Column
from flockopt.envs.scenarios.tracks.table import LogTable, is_number


def samples_of(table: LogTable, columns: Columns) -> Samples:
    """Every row, with lengths in metres or degrees, and times still in the clock's ticks."""
    time = columns["t"]
    values = [time.sign * (time.cells(table, "t") + _nanoseconds(table, time))]
    for axis in (axis for axis in "xyz" if axis in columns):
        column = columns[axis]
        factor = column.sign * (column.scale or 1.0) * units_of(axis).get(column.unit or "", 1.0)
        values.append(column.cells(table, axis) * factor + (column.offset or 0.0))
    table.check_marks([column.at for quantity, column in columns.items() if quantity != "id"])
    return Samples(np.array([row.line for row in table.rows]), np.column_stack(values))


def _nanoseconds(table: LogTable, seconds: Column) -> Array | float:
    """The fractions of a second, where a ROS stamp keeps them in the column after the whole ones."""
    pair = " ".join(table.names[seconds.at : seconds.at + 2]).lower()
    if seconds.at != ROW and re.fullmatch(r"(\S*[._/])?secs? (\S*[._/])?(nsecs?|nanosecs?)", pair):
        return 1e-9 * table.numbers(seconds.at + 1, "t")
    return 0.0


def part(
    table: LogTable, chosen: dict[str, Columns], choices: Choices, body: Any, notes: list[str]
) -> dict[str, Samples]:
    """The rows of each body in the order in which they first appear, or only those of the id `body`."""
    columns = next(iter(chosen.values()))
    if len(chosen) > 1 or (any(chosen) and "id" not in columns):  # each body has columns of its own
        named = {plain_id(name): own for name, own in chosen.items()}
        return {name: samples_of(table, named[name]) for name in _selected(named, body, notes)}
    rows = samples_of(table, columns)
    if "id" not in columns:
        if body is not None:
            raise ValueError(f"has no column of ids; name one under id in the key columns. {table.listing()}")
        return {"": rows}
    members = _members(table, columns["id"], rows)
    in_turn = all(own[-1] - own[0] == len(own) - 1 for own in members.values())
    in_turn = in_turn and not (np.diff(rows.table[:, 0]) <= 0).any()
    if body is None and len(members) > 1 and in_turn and "id" not in choices.given:
        if len(members) < len(rows.lines):  # else the column merely numbers the rows
            notes.append(
                "has ids that follow one another in time, so it was read as one path; "
                f"for a path each, write id = {columns['id'].at + 1} in the key columns"
            )
        return {"": rows}
    return {name: rows.only(np.array(members[name])) for name in _selected(members, body, notes)}


def _members(table: LogTable, ids: Column, rows: Samples) -> dict[str, list[int]]:
    members: dict[str, list[int]] = {}
    for k, name in enumerate(map(plain_id, table.cells(ids.at))):
        if name in ("total", "sum", "average"):
            raise ValueError(f"row {rows.lines[k]}: is a spreadsheet's {name}, not a waypoint; remove the row")
        members.setdefault(name, []).append(k)
    return members


def _selected(ids: Iterable[str], body: Any, notes: list[str]) -> list[str]:
    names = list(ids)
    some = ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
    if body is not None:
        if (name := plain_id(str(body))) not in names:
            raise ValueError(f"has no rows with the id {body!r}; its ids are {some}")
        return [name]
    if len(names) > 1:
        notes.append(f"holds {len(names)} paths, with the ids {some}; to read just one, give its `id`")
    return names


def plain_id(cell: str) -> str:
    """An id as people would compare it: 7, 7.0 and 07 are one."""
    name = cell.strip().lower()
    whole, _, fraction = name.partition(".")
    if whole.isdecimal() and not fraction.strip("0"):
        return whole.lstrip("0") or "0"
    return f"{float(cell):.15g}" if is_number(cell) and "," not in cell else name

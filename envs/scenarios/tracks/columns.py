"""Choosing the columns of a log that hold time, position and id."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import plain_key
from flockopt.envs.scenarios.tracks import headings
from flockopt.envs.scenarios.tracks.table import Table
from flockopt.errors import unknown

QUANTITIES = ("t", "x", "y", "z", "id")
_ROW = -1  # the column that counts the rows
_CHOICE = re.compile(
    r"(?P<minus>-)?\s*(?P<name>.+?)\s*(\((?P<unit>[^()]+)\))?\s*((?P<by>[*/])\s*(?P<number>\d*\.?\d+(e-?\d+)?))?"
)


class Column(NamedTuple):
    at: int  # counted from 0
    factor: float | None = None  # to seconds or metres; None where nothing gives the unit
    given: bool = False  # whether the scenario chose it

    def values(self, table: Table, quantity: str) -> Array:
        return np.arange(len(table.rows), dtype=float) if self.at == _ROW else table.numbers(self.at, quantity)


def choose(table: Table, given: Any, notes: list[str]) -> dict[str, Column]:
    """The column of each quantity: from the scenario's `columns`, else from the header, else by position.

    What was assumed is added to `notes`. Raises `ValueError`.
    """
    choices = _choices(given)
    if table.header:
        for row in table.rows if not choices else ():
            if len(row.cells) > len(table.names):
                raise ValueError(
                    f"row {row.line} has {len(row.cells)} cells for {len(table.names)} columns; with decimal "
                    "commas, separate the columns by semicolons, and otherwise give every column a heading"
                )
        candidates = _by_heading(table)
    else:
        candidates = {} if {"t", "x", "y"} <= set(choices) else _by_position(table, notes)
    columns = {quantity: _chosen(table, quantity, choice, candidates) for quantity, choice in choices.items()}
    taken, whole = {column.at for column in columns.values()}, isinstance(given, list | tuple)
    for quantity, found in candidates.items():
        if quantity in columns or (whole and quantity != "id") or not (found := [k for k in found if k not in taken]):
            continue
        if len(found) > 1:
            raise _refusal(table, f"more than one column could be {quantity}", candidates)
        columns[quantity] = Column(found[0], _factor(table, found[0], quantity))
    if missing := [quantity for quantity in "txy" if quantity not in columns]:
        raise _refusal(
            table, f"found no {'header' if len(missing) == 3 else 'column'} for {_listed(missing)}", candidates
        )
    if "z" not in columns and not whole:
        for name in table.names:
            if re.match(r"(alt|altitude|height|h)(\b|_)", name.lower()):
                raise ValueError(
                    f"row {table.header.line if table.header else 1}: rename the column {name.lower()!r} to z, "
                    f'or add `columns = {{ z = "{name}" }}` beside `waypoints`. {table.listing()}'
                )
    return columns


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _choices(given: Any) -> dict[str, str]:
    if isinstance(given, list | tuple) and len(given) in (3, 4):
        given = dict(zip(QUANTITIES, given, strict=False))
    if not isinstance(given, dict | None):
        raise ValueError("columns: must be a list [t, x, y, z] or [t, x, y], or a table with some of t, x, y, z and id")
    choices = {plain_key(key): str(choice).strip() for key, choice in (given or {}).items()}
    for key in choices.keys() - QUANTITIES:
        raise ValueError(f"columns: {unknown('key', key, QUANTITIES)}")
    return choices


def _by_heading(table: Table) -> dict[str, list[int]]:
    """For each quantity, the columns whose headings suit it best."""
    read, candidates = [headings.read(name) for name in table.names], {}
    for quantity in QUANTITIES:
        units = headings.TIME_UNITS if quantity == "t" else headings.LENGTH_UNITS
        fit = {k: (bool(h.unit and h.unit not in units), h.rank) for k, h in enumerate(read) if h.quantity == quantity}
        candidates[quantity] = [k for k in fit if fit[k] == min(fit.values())]
    if len(both := candidates["t"]) == 2 and read[both[1]].unit in ("nsec", "nsecs", "nanosec"):
        del both[1]  # a ROS stamp in two parts; see `nanoseconds`
    return candidates


def nanoseconds(table: Table, seconds: Column) -> Array | float:
    """The fractions of a second, where a ROS stamp keeps them in the column after the whole ones."""
    pair = " ".join(table.names[seconds.at : seconds.at + 2]).lower()
    if seconds.at != _ROW and re.fullmatch(r"(\S*[._/])?secs? (\S*[._/])?(nsecs?|nanosecs?)", pair):
        return 1e-9 * table.numbers(seconds.at + 1, "t")
    return 0.0


def _by_position(table: Table, notes: list[str]) -> dict[str, list[int]]:
    width = len(table.names)
    if width in (3, 4):
        order = ", ".join(QUANTITIES[:width])
        notes.append(f"has no header, so its columns were read as {order}; add a header or `columns` to say otherwise")
    elif width >= 8 and _holds_a_quaternion(table, 4):
        notes.append(
            "has no header, so its columns were read as t, x, y, z and a quaternion, as in TUM and EuRoC files"
        )
    else:
        return {}
    return {quantity: [k] for k, quantity in enumerate("txyz"[:width])}


def _holds_a_quaternion(table: Table, at: int) -> bool:
    with suppress(ValueError):
        lengths = np.linalg.norm([table.numbers(k, "") for k in range(at, at + 4)], axis=0)
        return bool(np.mean(np.abs(lengths - 1) < 0.02) > 0.5)
    return False


def _chosen(table: Table, quantity: str, choice: str, candidates: dict[str, list[int]]) -> Column:
    """A choice is a heading or a number, with an optional minus before it, and a unit or a factor after it."""
    names = [" ".join(name.lower().split()) for name in table.names]
    if not (parts := _CHOICE.fullmatch(" ".join(choice.lower().split()))):
        raise ValueError(f"columns: {quantity} is empty; give a heading or a number. {table.listing()}")
    name, unit = parts["name"], parts["unit"]
    if unit and (whole := parts.string[parts.start("name") : parts.end("unit") + 1]) in names:
        name = whole
    if name.isdecimal():
        found = [int(name) - 1] if 0 < int(name) <= max(len(names), len(table.rows[0].cells)) else []
    else:
        found = [k for k, own in enumerate(names) if own == name]
        found = found or [k for k, own in enumerate(names) if re.sub(r"\s*[(\[].*", "", own) == name]
        found = found or candidates.get(name) or ([_ROW] if name == "row" else [])
    if len(found) != 1:
        problem = "more than one column is called" if found else "there is no column"
        raise ValueError(f"columns: {problem} {name!r}; give a number, counted from 1. {table.listing()}")
    number = float(parts["number"] or 1)
    if not 1e-12 <= number <= 1e12:
        raise ValueError(f"columns: cannot scale {quantity} by {number:g}")
    # A factor stands in for a unit that is unknown here.
    factor = _factor(table, found[0], quantity, unit, lenient=bool(parts["by"]))
    if parts["by"] or parts["minus"]:
        factor = (factor or 1.0) * (1 / number if parts["by"] == "/" else number) * (-1 if parts["minus"] else 1)
    return Column(found[0], factor, given=True)


def _factor(table: Table, at: int, quantity: str, unit: str | None = None, lenient: bool = False) -> float | None:
    name = table.names[at] if 0 <= at < len(table.names) else ""
    units = headings.TIME_UNITS if quantity == "t" else headings.LENGTH_UNITS
    stated = unit or headings.read(name).unit
    if quantity == "id" or not stated or stated in units or (lenient and not unit):
        return units.get(stated or "")
    if unit:
        raise ValueError(f"columns: {unknown('unit', unit, units)}")
    raise ValueError(
        f"row {table.header.line if table.header else 1}: unknown unit in {name!r}; use seconds and metres, "
        f'or give the factor that converts to them beside `waypoints`, as in `columns = {{ {quantity} = "{at + 1} * '
        f'{0.3048 if stated in ("ft", "feet") else 0.01}" }}`'
    )


def _refusal(table: Table, problem: str, candidates: dict[str, list[int]]) -> ValueError:
    where = f"row {table.header.line}: " if table.header and "header" not in problem else ""
    return ValueError(
        f"{where}{problem}. {table.listing()}. Say which are t, x, y and z beside `waypoints`, by heading or "
        f"number, as in {_example(table, candidates)}"
    )


def _example(table: Table, candidates: dict[str, list[int]]) -> str:
    """The likeliest `columns` for a file that cannot be read without."""
    names, time = [name.lower() for name in table.names], [k + 1 for k in candidates.get("t", [])]
    places = [k + 1 for k in candidates.get("x", []) if names[k + 3 : k + 4] != ["w"]]
    labels = table.above[-1].cells if table.above else []
    places = [k for k in places if labels[k - 1 : k] == ["Position"]] or places
    if not places or not candidates.get("y"):
        return f"`columns = {list(range(1, min(max(len(names), 3), 4) + 1))}`"
    x = places[0]
    y, z = ([k + 1 for k in candidates[axis] if k >= x] or [k + 1 for k in candidates[axis]] for axis in "yz")
    if not time:
        frames = [k + 1 for k, name in enumerate(names) if re.match(r"frame|step|tick|index", name)]
        numbers = ", ".join(map(str, [x, y[0], *z[:1]]))
        counter, counted = (frames[0], "steps") if frames else ("row", "rows")
        return f'`columns = ["{counter} / 10", {numbers}]` for 10 {counted} a second'
    title = table.above[0].cells if table.above else []
    if title[:1] == ["Format Version"] and z:  # OptiTrack's Motive
        unit = " (mm)" if "Millimeters" in title else " (cm)" if "Centimeters" in title else ""
        return f'`columns = [{time[0]}, "{x}{unit}", "-{z[0]}{unit}", "{y[0]}{unit}"]`, which also turns y up into z up'
    return f"`columns = {[time[0], x, y[0], *z[:1]]}`"

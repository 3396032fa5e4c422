"""A log: its table, and the columns that hold each quantity unless the scenario chooses others."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.tracks import headings
from flockopt.envs.scenarios.tracks.headings import COMPASS, GEOGRAPHIC, PLAIN, Heading
from flockopt.envs.scenarios.tracks.table import LogTable

ROW = -1  # the column that counts the rows


class Column(NamedTuple):
    """A quantity is `sign * scale * cell` in `unit`, plus `offset` in seconds or metres."""

    at: int  # counted from 0
    unit: str | None = None
    scale: float | None = None
    sign: int = 1
    offset: float | None = None

    @property
    def has_unit(self) -> bool:
        """Whether the file or the scenario says how to convert it."""
        return bool(self.unit or self.scale)

    @property
    def in_degrees(self) -> bool:
        return self.unit in headings.DEGREES

    def cells(self, table: LogTable, quantity: str) -> Array:
        """The numbers as they stand in the file."""
        return np.arange(len(table.rows), dtype=float) if self.at == ROW else table.numbers(self.at, quantity)


Candidates = dict[str, list[Column]]
"""For t, x, y, z and id, the columns that suit it equally well."""


@dataclass
class Log:
    table: LogTable
    bodies: dict[str, Candidates]
    """By the name of the body, where each has columns of its own. Otherwise there is one entry, named ""."""
    assumption: str = ""
    """A note on how the columns were found, for when the scenario does not choose them all."""
    zeros_are_lost: bool = False
    """Whether the format writes zeros for a body that was out of sight."""
    floorless: bool = False
    """Whether its heights are counted from somewhere other than the ground."""
    heights: list[Column] = field(default_factory=list)
    """The columns that are called a height, and were not taken for z."""


def column_at(table: LogTable, at: int) -> Column:
    """A column with the unit that its heading gives."""
    return Column(at, headings.read(table.names[at]).unit if 0 <= at < len(table.names) else None)


def by_heading(table: LogTable) -> Log:
    """Plain coordinates are preferred to compass directions, those to degrees, and those to named bodies."""
    read = _with_inherited_frames([headings.read(name) for name in table.names])
    times = _best(read, "t")
    if len(times) == 2 and times[1].unit in ("nsec", "nsecs", "nanosec"):
        del times[1]  # a ROS stamp in two parts
    shared = {"t": times, "id": _best(read, "id")}
    frames = {
        frame: shared | {axis: _best(read, axis, frame) for axis in "xyz"}
        for frame in dict.fromkeys([PLAIN, COMPASS, GEOGRAPHIC, *(heading.frame for heading in read)])
    }
    plain = frames[PLAIN]
    heights = _best(read, "height")
    complete = {frame: own for frame, own in frames.items() if own["x"] and own["y"]}
    best = next(iter(complete), PLAIN)
    if best in (COMPASS, GEOGRAPHIC):
        own = complete[best]
        return Log(table, {"": own | {"z": own["z"] or plain["z"] or heights[:1]}})
    if best == PLAIN or len(complete) == 1:
        return Log(table, {"": frames[best]}, heights=heights)
    return Log(table, complete)


def _with_inherited_frames(read: list[Heading]) -> list[Heading]:
    """In "cf1 X, Y, Z", the last two belong to cf1."""
    for k in range(1, len(read)):
        before = read[k - 1]
        follows = (before.quantity, read[k].quantity) in (("x", "y"), ("y", "z"))
        if follows and read[k].frame == PLAIN and before.frame not in (COMPASS, GEOGRAPHIC):
            read[k] = read[k]._replace(frame=before.frame)
    return read


def _best(read: list[Heading], quantity: str, frame: str = PLAIN) -> list[Column]:
    units = headings.TIME_UNITS if quantity == "t" else headings.LENGTH_UNITS
    misfit = {
        k: (bool(heading.unit and heading.unit not in units), heading.rank)
        for k, heading in enumerate(read)
        if (heading.quantity, heading.frame) == (quantity, frame)
    }
    return [Column(k, read[k].unit, sign=read[k].sign) for k in misfit if misfit[k] == min(misfit.values())]


def by_position(table: LogTable) -> Log:
    """For a table without a header. A row of words above it that names x or y may mean another order."""
    width = len(table.names)
    above = [headings.read(cell).quantity for cell in table.above[-1].cells] if table.above else []
    named = [quantity for quantity in above if quantity in ("t", "x", "y", "z")]
    if {"x", "y"} <= set(named) and named != list("txyz")[: len(named)] and "t" in named:
        return Log(table, {"": {}})
    if width in (3, 4):
        order = ", ".join("txyz"[:width])
        assumption = f"has no header, so its columns were read as {order}; add a header or `columns` to say otherwise"
    elif width >= 8 and _holds_a_quaternion(table, 4):
        assumption = "has no header, so its columns were read as t, x, y, z and a quaternion, as in TUM and EuRoC files"
    else:
        return Log(table, {"": {}})
    return Log(table, {"": {quantity: [Column(k)] for k, quantity in enumerate("txyz"[:width])}}, assumption)


def _holds_a_quaternion(table: LogTable, at: int) -> bool:
    try:
        lengths = np.linalg.norm([table.numbers(k, "") for k in range(at, at + 4)], axis=0)
    except ValueError:
        return False
    return bool(np.mean(np.abs(lengths - 1) < 0.02) > 0.5)

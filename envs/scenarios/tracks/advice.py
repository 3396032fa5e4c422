"""Advice on a file that is refused or doubtful, as a complete `columns` key that replaces the present one.

These functions only propose. `waypoints` reads the file with each proposal, and shows none that fails.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import MAX_COORDINATE
from flockopt.envs.scenarios.tracks import headings
from flockopt.envs.scenarios.tracks.choices import Choice, Choices, numbered
from flockopt.envs.scenarios.tracks.log import ROW, Candidates, Column, Log, column_at
from flockopt.envs.scenarios.tracks.table import Table, is_number

_USUAL_SPEED = 0.5  # m/s
_USUAL_HEIGHT = 1.0  # m
_USUAL_RATE = 10  # rows a second
_MOST_WAYPOINTS = 40  # an untimed file with more rows is taken for a recording
_DEGREE = 111_300.0  # m
_VIDEO_RATE = 25  # frames a second, of the public recordings of crowds
_RATE = re.compile(r"(?i)(\d+(?:\.\d+)?) ?(?:hz|fps)\b|\b(?:frame ?rate|frequency|fps|rate)\b\W{0,4}(\d+(?:\.\d+)?)")


class Remedy(NamedTuple):
    condition: str
    """When it is right, as in "its lengths are in mm"; empty if the file leaves no doubt."""
    choices: Choices
    hold: bool = False
    """Whether the path must be allowed to jump."""

    def worded(self, before: Choices) -> str:
        lines = [self.choices.line()] if self.choices != before else []
        if self.hold:
            lines.append('interpolation = "hold"')
        text = f"write {' and '.join(f'`{line}`' for line in lines)} beside waypoints"
        return f"if {self.condition}, {text}" if self.condition else text


class Refusal(ValueError):
    """A problem with a file, and the remedies that may work, the likeliest first."""

    def __init__(self, problem: str, remedies: Sequence[Remedy], otherwise: str = "", detail: str = "") -> None:
        super().__init__(problem)
        self.remedies = remedies
        self.otherwise = otherwise
        """What to do by hand."""
        self.detail = detail


def _values(table: Table, at: int) -> Array:
    """A column's finite numbers, or none if it holds words."""
    try:
        values = table.numbers(at, "t")
    except ValueError:
        return np.empty(0)
    return values[np.isfinite(values)]


def for_columns(table: Table, found: Candidates, choices: Choices) -> list[Remedy]:
    """For a file whose columns could not be told. Nothing is proposed unless the file points to one answer."""
    picked = {quantity: numbered(own[0].at, sign=own[0].sign) for quantity, own in found.items() if own}
    conditions = []
    if found.get("x") and found.get("y"):
        picked.pop("z", None)
        picked |= _likeliest_position(table, found)
        if len(found["x"]) > 1:
            conditions.append(f"the position begins in column {picked['x'].name}")
    taken = {column.at for own in found.values() for column in own}
    taken |= {int(choice.name) - 1 for choice in choices.given.values() if choice.name.isdecimal()}
    spare = _spare_columns(table, taken)
    picked |= choices.given
    untimed = "t" not in picked
    if untimed and (clock := _clock_among(table, spare, needed=0 if "x" in picked else 2)) is not None:
        picked["t"] = numbered(clock)
        spare.remove(clock)
    if "x" not in picked or "y" not in picked:
        if len(spare) > 3:
            spare = [at for at in spare if np.ptp(_values(table, at))]
        if len(spare) not in (2, 3) or "x" in picked or "y" in picked:
            return []
        picked = {axis: numbered(at) for axis, at in zip("xyz", spare, strict=False)} | picked
        conditions.append(f"columns {', '.join(str(at + 1) for at in spare)} are {', '.join('xyz'[: len(spare)])}")
    if untimed:
        picked["t"], condition = _timed(table, picked)
        conditions.append(condition)
    return [Remedy(" and ".join(filter(None, conditions)), Choices(picked, listed="id" not in picked))]


def _likeliest_position(table: Table, found: Candidates) -> dict[str, Choice]:
    """Of several x, y and z, the first that are no quaternion, or those that OptiTrack's Motive labels a position."""
    names = [name.lower() for name in table.names]
    labels = table.above[-1].cells if table.above else []
    firsts = [column for column in found["x"] if names[column.at + 3 : column.at + 4] != ["w"]] or found["x"]
    x = next((column for column in firsts if labels[column.at : column.at + 1] == ["Position"]), firsts[0])
    axes = {"x": numbered(x.at)}
    for axis in "yz":
        if own := found.get(axis):
            column = next((column for column in own if column.at > x.at), own[0])
            axes[axis] = numbered(column.at, sign=column.sign)
    title = table.above[0].cells if table.above else []
    if title[:1] == ["Format Version"] and "z" in axes:  # Motive, whose y points up
        unit = "mm" if "Millimeters" in title else "cm" if "Centimeters" in title else None
        turned = {"x": axes["x"], "y": axes["z"].flipped(), "z": axes["y"]}
        return {axis: choice._replace(unit=unit) for axis, choice in turned.items()}
    return axes


def _spare_columns(table: Table, taken: set[int]) -> list[int]:
    """The columns of numbers whose headings do not rule out a time or a position."""
    names = table.names[:64]
    return [
        at
        for at, name in enumerate(names)
        if at not in taken
        and (not headings.is_no_position(name) or headings.read(name).unit in headings.TIME_UNITS)
        and len(_values(table, at))
    ]


def _clock_among(table: Table, spare: list[int], needed: int) -> int | None:
    """A column that is called a frame, or else the first that only grows, if `needed` others are left."""
    called = [at for at in spare if headings.read(table.names[at]).quantity == "frame"]
    growing = [at for at in spare if (np.diff(_values(table, at)) > 0).all()]
    if needed:  # any coordinate may grow, so only a first column counts
        growing = [at for at in growing if at == spare[0]]
    return next(iter(called + growing), None) if len(spare) > needed else None


def _timed(table: Table, picked: dict[str, Choice]) -> tuple[Choice, str]:
    """The choice of t for a file that names none, and the condition under which it is right."""
    clock = picked.get("t", Choice("row"))
    counts = "rows"
    if "t" in picked:
        at = int(clock.name) - 1
        values = _values(table, at)
        if headings.read(table.names[at]).quantity != "frame" and (np.diff(values) != 1).any():
            return clock, f"column {clock.name} is the time"
        counts = f"steps of column {clock.name}"
    if stated := _RATE.search(" ".join(cell for row in table.above for cell in row.cells)):
        rate = float(stated[1] or stated[2]) or _USUAL_RATE
        return clock._replace(scale=1 / rate), f"there are {rate:g} {counts} a second, as its title says"
    longest = _longest_step(table, picked)
    if "t" not in picked and len(table.rows) < _MOST_WAYPOINTS and longest > 0.2:
        seconds = math.ceil(longest / _USUAL_SPEED)
        return clock._replace(scale=seconds), f"each row is to take {seconds} s"
    return clock._replace(scale=1 / _USUAL_RATE), f"there are {_USUAL_RATE} {counts} a second"


def _longest_step(table: Table, picked: dict[str, Choice]) -> float:
    """About the most metres from one row to the next."""
    steps = []
    for at in (int(picked[axis].name) - 1 for axis in "xy" if picked[axis].name.isdecimal()):
        unit = column_at(table, at).unit or "m"
        metres = _DEGREE if unit in headings.DEGREES else headings.LENGTH_UNITS.get(unit, 1.0)
        steps.append(metres * np.abs(np.diff(_values(table, at))).max(initial=0.0))
    return min(math.hypot(*steps), MAX_COORDINATE)


def for_order(log: Log, columns: dict[str, Column], choices: Choices, times: Array) -> list[Remedy]:
    """For times that go back or repeat: the file may hold several bodies, or no times at all."""
    table = log.table
    remedies = [] if "id" in columns else list(_with_ids(table, columns, choices, times))
    if not table.header and not choices.given and len(table.names) == 3:
        picked = {axis: numbered(at) for at, axis in enumerate("xyz")}
        picked["t"], condition = _timed(table, picked)
        remedies.append(Remedy(f"it has no times, its columns are x, y, z and {condition}", Choices(picked, True)))
        remedies.reverse()  # of three columns, none is likely to be an id
    return remedies


def _with_ids(table: Table, columns: dict[str, Column], choices: Choices, times: Array) -> Iterator[Remedy]:
    """Look for a column whose values part the rows into paths with increasing times."""
    time = columns["t"].at
    width = len(table.names)
    for at in range(min(width, 24)):
        if at == time or not _parts_in_order(table.cells(at), times):
            continue
        condition = f"it holds several paths, with their ids in column {at + 1}"
        if table.header or choices.given:
            yield Remedy(condition, choices.changed(id=numbered(at)))
            continue
        places = [k for k in range(width) if k not in (time, at)]
        picked = {"t": numbered(time), "id": numbered(at)} | dict(zip("xyz", map(numbered, places), strict=False))
        steps = np.diff(np.unique(times))
        if time != ROW and not (times % 1).any() and len(steps) and 1 < steps.min() <= 2 * _VIDEO_RATE:
            picked["t"] = numbered(time, scale=1 / _VIDEO_RATE)
            condition += f", and column {time + 1} counts frames at {_VIDEO_RATE} a second"
        yield Remedy(condition, Choices(picked))


def _parts_in_order(ids: list[str], times: Array) -> bool:
    numbers = [float(name.replace(",", ".")) for name in set(ids) if is_number(name)]
    if len(set(ids)) > len(ids) / 2 or not all(number.is_integer() for number in numbers):
        return False
    latest: dict[str, float] = {}
    for name, moment in zip(ids, times, strict=True):
        if moment <= latest.get(name, -np.inf):
            return False
        latest[name] = moment
    return True


def likely_unit(speed: float, height: float) -> str:
    """The unit of length in which a path's typical speed and height, either of which may be 0, look most usual."""

    def oddness(unit: str) -> float:
        pairs = ((speed, _USUAL_SPEED), (abs(height), _USUAL_HEIGHT))
        return sum(abs(math.log(value * headings.LENGTH_UNITS[unit] / usual)) for value, usual in pairs if value > 0)

    return min(("m", "cm", "mm"), key=oddness) if math.isfinite(speed + height) else "m"


def in_unit(unit: str, axes: Sequence[str], choices: Choices) -> Remedy:
    changed = {axis: choices.of(axis)._replace(unit=unit) for axis in axes}
    return Remedy(f"it is not in metres but in {unit}", choices.changed(**changed))


def in_degrees(table: Table, columns: dict[str, Column], choices: Choices, point: Array) -> Remedy:
    """Without a header, latitude usually comes first. Under the headings x and y, longitude does."""
    x, y = (numbered(columns[axis].at, unit="deg") for axis in "xy")
    if abs(point[1]) > 90 or (not table.header and abs(point[0]) <= 90):
        x, y = y, x
    return Remedy(f"column {y.name} is a latitude and column {x.name} a longitude", choices.changed(x=x, y=y))


def above_floor(table: Table, columns: dict[str, Column], choices: Choices, heights: Array) -> Remedy:
    """Turn a path whose z points down, without mirroring it; raise any other."""
    z = choices.of("z")
    if heights.max() > -0.1 * heights.min():
        rise = math.ceil(10 * (_USUAL_HEIGHT - heights.min())) / 10
        raised = z._replace(offset=(z.offset or 0.0) + rise)
        return Remedy(f"it is to be raised by {rise:g} m", choices.changed(z=raised))
    turned = choices.changed(z=z.flipped())
    if not _is_mirrored(table, columns):  # then flipping z alone would mirror it
        turned = turned.changed(y=choices.of("y").flipped())
    return Remedy("its z points down" if z.sign > 0 else "its z points up after all", turned)


def _is_mirrored(table: Table, columns: dict[str, Column]) -> bool:
    """Whether the columns turn the file's own x, y and z into a left-handed frame."""
    axes = [columns[axis] for axis in "xyz"]
    called = [headings.read(name).quantity for column in axes for name in table.names[column.at : column.at + 1]]
    if set(called) == set("xyz"):
        order = np.array(["xyz".index(str(axis)) for axis in called])
    else:
        order = np.argsort([column.at for column in axes])
    return bool(np.linalg.det(np.eye(3)[order]) * math.prod(column.sign for column in axes) < 0)

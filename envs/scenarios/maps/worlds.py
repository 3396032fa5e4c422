"""The formats that list boxes in metres: RotorPy's worlds, db-CBS's instances, and LSC-DR's worlds and missions."""

import warnings
from pathlib import Path

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.document import Entry, damaged, finite
from flockopt.envs.scenarios.maps.instance import ALTITUDE, CEILING, Instance, Trip

_APRON = 1.5  # m; of free room around a world that comes without a mission
_HULL_ROOM = 0.1  # m
_MISSION_TIME = 120.0  # s; LSC-DR's limit
_MISSION_LINKS = 16  # its radio reaches every drone in range; this many are kept


def box_entry(center: list[float], size: list[float]) -> dict[str, object]:
    """A box of any map, as one of a scenario's obstacles."""
    return {"shape": "box", "center": center, "size": size}


def read_rotorpy(path: Path, text: str) -> Instance:
    document = Entry.parse(path, text, as_json=True)
    names = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
    bounds = document.need("bounds").need("extents")
    room = _above_floor(_corners(bounds, names), bounds)
    boxes = np.array([_corners(block.need("extents"), names) for block in document.listed("blocks")]).reshape(-1, 2, 3)
    trips = []
    if document.get("start") or document.get("goal"):
        trips.append(_trip(document)._replace(source=document.need("start").source))
    return Instance(room, boxes, trips, planar=_full_height(room, boxes) and _level(trips))


def read_dbcbs(path: Path, text: str) -> Instance:
    """An instance of db-CBS or Dynobench, in two or three dimensions. A robot's state begins with its position."""
    document = Entry.parse(path, text)
    environment = document.need("environment")
    axes = "xyz" if len(environment.need("min").items()) == 3 else "xy"
    low, high = (np.array(environment.need(end).numbers(*axes)) for end in ("min", "max"))
    if (low >= high).any():
        raise environment.need("max").error("must be above min on every axis")
    room = _above_floor(_with_heights(low, high), environment.need("min"))
    boxes = np.array([_dbcbs_box(obstacle, axes) for obstacle in environment.listed("obstacles")]).reshape(-1, 2, 3)

    def position(state: Entry) -> tuple[float, ...]:
        if len(values := state.items()) < len(axes):
            raise state.error(f"must begin with {', '.join(axes)}")
        return (*(value.number() for value in values[: len(axes)]), ALTITUDE)[:3]

    trips = [
        Trip(position(robot.need("start")), position(robot.need("goal")), robot.source)
        for robot in document.listed("robots")
    ]
    for point in (np.array(end[:2]) for trip in trips for end in (trip.start, trip.goal)):
        if (low[:2] <= point).all() and (point <= high[:2]).all():  # db-CBS bounds a robot's centre, not its hull
            room[0, :2] = np.minimum(room[0, :2], point - _HULL_ROOM)
            room[1, :2] = np.maximum(room[1, :2], point + _HULL_ROOM)
    return Instance(room, boxes, trips, planar=_full_height(room, boxes) and _level(trips))


def _dbcbs_box(obstacle: Entry, axes: str) -> Array:
    if (kind := obstacle.get("type")) and kind.text().lower() != "box":
        raise kind.error(f"is {kind.text()[:30]!r}, and only a box can be converted; add it to the scenario afterwards")
    center, size = (np.array(obstacle.need(key).numbers(*axes)) for key in ("center", "size"))
    if size.min() <= 0:
        raise obstacle.need("size").error("must be positive")
    return _with_heights(center - size / 2, center + size / 2)


def _with_heights(low: Array, high: Array) -> Array:
    return np.array([[*low, 0.0][:3], [*high, CEILING][:3]])


def _above_floor(room: Array, entry: Entry) -> Array:
    if room[1, 2] <= 0:
        raise entry.error("lies below z = 0, where flockopt has its floor")
    if room[0, 2] < 0:
        warnings.warn(f"{entry.source}: the room is cut off at z = 0, where flockopt has its floor", stacklevel=3)
        room[0, 2] = 0.0
    return room


def _full_height(room: Array, boxes: Array) -> bool:
    return bool((boxes[:, 0, 2] <= room[0, 2]).all() and (boxes[:, 1, 2] >= room[1, 2]).all())


def read_world(path: Path, text: str) -> Instance:
    """LSC-DR's world: a box a row, as its centre and then its size."""
    boxes = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(", \t"):
            continue
        fields = line.strip(", \t").split(",")
        if len(fields) != 6:
            raise damaged(path, number, f"has {len(fields)} fields, not 6: a box's centre x, y, z and size x, y, z")
        if strange := [field for field in fields if finite(field) is None]:
            raise damaged(path, number, f"{strange[0].strip()[:30]!r} is not a number")
        center, size = np.array([float(field) for field in fields]).reshape(2, 3)
        if size.min() <= 0:
            raise damaged(path, number, "a box's size must be positive")
        boxes.append([center - size / 2, center + size / 2])
    low = np.min(boxes, axis=(0, 1))
    high = np.max(boxes, axis=(0, 1))
    return Instance(np.array([[*low[:2] - _APRON, 0.0], [*high[:2] + _APRON, high[2]]]), np.array(boxes))


def read_mission(path: Path, text: str, boxes: Array) -> Instance:
    """LSC-DR's mission, flown among `boxes`: the room, the drones' size and speed, and their trips."""
    document = Entry.parse(path, text, as_json=True)
    if len(rooms := document.need("world").items()) != 1:
        raise document.need("world").error(f"must list one room, not {len(rooms)}")
    room = _corners(rooms[0].need("dimension"), ("xmin", "ymin", "zmin", "xmax", "ymax", "zmax"))
    if not (agents := document.need("agents").items()):
        raise document.need("agents").error("is empty")
    models = [document.need("quadrotors").need(agent.need("type").text()) for agent in agents]
    radii = {model.need("radius").number(positive=True) for model in models}
    speeds = {speed.number(positive=True) for model in models for speed in model.need("max_vel").items()} or {1.0}
    if len(radii) > 1 or len(speeds) > 1:
        warnings.warn(f"{path}: every drone gets the largest radius and the lowest speed limit", stacklevel=2)
    if document.listed("obstacles"):
        warnings.warn(f"{document.need('obstacles').source}: the mission's own obstacles are left out", stacklevel=2)
    trips = [_trip(agent) for agent in agents]
    settings = {
        "radius": max(radii),
        "max_speed": min(speeds),
        "duration": _MISSION_TIME,
        "max_links": int(np.clip(len(trips) - 1, 1, _MISSION_LINKS)),
    }
    return Instance(room, boxes, trips, planar=_level(trips), settings=settings)


def _corners(entry: Entry, names: tuple[str, ...]) -> Array:
    values = dict(zip(names, entry.numbers(*names), strict=True))
    for axis in "xyz":
        if values[f"{axis}min"] >= values[f"{axis}max"]:
            raise entry.error(f"must have {axis}min below {axis}max; the order is [{', '.join(names)}]")
    return np.array([[values[axis + end] for axis in "xyz"] for end in ("min", "max")])


def _trip(entry: Entry) -> Trip:
    return Trip(entry.need("start").numbers(*"xyz"), entry.need("goal").numbers(*"xyz"), entry.source)


def _level(trips: list[Trip]) -> bool:
    return len({point[2] for trip in trips for point in (trip.start, trip.goal)}) <= 1

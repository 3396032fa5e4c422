"""Turning another tool's map into a scenario, and writing that as TOML.

Internal: `scripts` may use the names in `__all__`.
"""

import json
import math
import os
import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.loading import load_scenario
from flockopt.envs.scenarios.map_formats import FORMATS, IMAGES, format_of
from flockopt.envs.scenarios.maps import regions
from flockopt.envs.scenarios.maps.boxes import DIGITS
from flockopt.envs.scenarios.maps.instance import CELL, Instance
from flockopt.envs.scenarios.maps.models import convert_model
from flockopt.envs.scenarios.models.reading import SUFFIXES, is_model
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.scenarios.schema.fields import MAX_DURATION
from flockopt.envs.scenarios.text import read_text
from flockopt.errors import ScenarioError

__all__ = ["convert_map", "to_toml"]

_DRONES = 10  # where the files do not say how many
_LINK_RANGE = 3.0  # m
_AGENTS_FOR = {"movingai": "scen", "world": "mission"}


class _File(NamedTuple):
    kind: str  # a key of `FORMATS`
    path: Path
    text: str


def convert_map(
    map_file: str | os.PathLike[str],
    agents_file: str | os.PathLike[str] | None = None,
    /,
    *,
    drones: int | None = None,
    cell: float | None = None,
    seed: int = 0,
    region: Sequence[float] | str | None = None,
    **overrides: Any,
) -> Scenario:
    """A `navigate` scenario from a MovingAI, ROS, libMultiRobotPlanning, db-CBS, RotorPy or LSC-DR `map_file`.

    It may also be a mesh, a point cloud, a URDF or a Gazebo world, which the keyword `scale` resizes.
    `agents_file` is the .scen file of a MovingAI map, or the mission of an LSC-DR world.
    `drones` takes the first so many of the listed agents; if none are listed, that many starts and goals
    are drawn from `seed`. `cell` is the side of a grid cell in metres. `region` is xmin, ymin, xmax and ymax of
    the part to convert, in the scenario's metres. Further keywords override the scenario's settings, as in
    `load_scenario`. docs/maps.md describes each format.
    """
    from flockopt.envs.scenarios.maps import trips
    from flockopt.envs.scenarios.maps.worlds import box_entry

    drones = overrides.pop("num_drones", overrides.pop("count", drones))
    _check_options(drones, cell, seed)
    corners = None if region is None else regions.parse_region(region)
    paths = [Path(file) for file in (map_file, agents_file) if file is not None]
    if is_model(paths[0]):
        if agents_file or cell:
            warnings.warn(f"{agents_file or 'the cell size'} is ignored, since {paths[0]} is no grid", stacklevel=2)
        return convert_model(paths[0], drones, seed, corners, overrides)
    instance, kind = _read(paths, cell, corners)
    if corners is not None:
        instance = regions.within(instance, corners, paths[0])
    instance = regions.with_merged_boxes(instance, paths[0])
    settings = instance.settings | overrides
    body = _drone_settings(settings)
    if instance.trips:
        instance.trips = instance.trips[: _agents_taken(len(instance.trips), drones, kind, paths[-1])]
        if seed:
            warnings.warn("the seed is ignored, since the starts and goals are listed", stacklevel=2)
        trips.check_trips(instance, body.radius)
    else:
        instance.trips = trips.draw_trips(instance, drones or _DRONES, body.radius, seed)
    keys = {
        "description": f"{' and '.join(path.name for path in paths)}, {FORMATS[kind]}",
        "task": "navigate",
        "controller": "graph-qp",
        "duration": min(trips.time_needed(instance, body.radius, body.max_speed), MAX_DURATION),
        "drones": {
            "planar": instance.planar,
            "radius": body.radius,
            "start": [_plain(t.start) for t in instance.trips],
        },
        "network": {"range": max(_LINK_RANGE, 3 * (instance.cell or 0.0))},
        "conditions": {"geofence": _plain(instance.room)},
        "targets": [{"waypoints": [[0.0, *_plain(trip.goal)]]} for trip in instance.trips],
        "obstacles": [box_entry(_plain((low + high) / 2), _plain(high - low)) for low, high in instance.boxes],
    }
    try:
        return load_scenario(Scenario(**keys), **settings)
    except ScenarioError as error:
        raise ScenarioError(f"{paths[0]} does not make a valid scenario: {error}") from None


def _check_options(drones: Any, cell: Any, seed: Any) -> None:
    if drones is not None and not (isinstance(drones, int | np.integer) and 1 <= drones <= schema.MAX_DRONES):
        raise ScenarioError(f"drones must be a whole number from 1 to {schema.MAX_DRONES:,}, not {drones!r}")
    if cell is not None and not (isinstance(cell, Real) and 0 < float(cell) < math.inf):
        raise ScenarioError(f"cell must be a positive number of metres, not {cell!r}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ScenarioError(f"the seed must be a whole number of zero or more, not {seed!r}")


def _agents_taken(listed: int, asked: int | None, kind: str, path: Path) -> int:
    if asked and asked > listed:
        raise ScenarioError(f"{path}: has agents for {listed} drones, not {asked}; lower --drones")
    if not asked and kind == "movingai" and listed > _DRONES:
        warnings.warn(f"took the first {_DRONES} of {listed} agents; --drones takes more", stacklevel=3)
        return _DRONES
    return asked or listed


def _drone_settings(settings: dict[str, Any]) -> schema.Drones:
    """The drones' radius and speed, checked, before there is a scenario to ask."""
    names = {key: schema.plain_key(key).removeprefix("drones.") for key in settings}
    own = {name: settings[key] for key, name in names.items() if name in ("radius", "max_speed")}
    return Scenario(task="navigate", targets=[{"waypoints": [[0, 0, 0, 50]]}], drones=own).drones


def _plain(values: Array | tuple[float, ...]) -> Any:
    return (np.round(values, DIGITS + 1) + 0.0).tolist()


def _identify(path: Path) -> _File:
    if path.suffix.lower() in IMAGES:
        if not path.with_suffix(".yaml").is_file():
            raise ScenarioError(f"{path}: an image has no scale; give the ROS map's .yaml file that names it")
        path = path.with_suffix(".yaml")
    text = read_text(path)
    if not (kind := format_of(path, text)):
        raise ScenarioError(
            f"{path}: is {'in an unknown format' if text.strip() else 'empty'}. The known formats are MovingAI "
            "(.map, .scen), ROS, libMultiRobotPlanning and db-CBS (.yaml), RotorPy (.json), LSC-DR (.csv, .json), "
            f"and meshes, point clouds and worlds ({', '.join(SUFFIXES)})"
        )
    return _File(kind, path, text)


def _read(paths: list[Path], cell: float | None, region: Array | None) -> tuple[Instance, str]:
    """The map with its agents, whichever file comes first, and its format."""
    from flockopt.envs.scenarios.maps import grids, occupancy

    file, *rest = sorted(map(_identify, paths), key=lambda own: own.kind in _AGENTS_FOR.values())
    kind, path, text = file
    agents = rest[0] if rest else None
    if kind == "scen":
        raise ScenarioError(f"{path}: lists only agents; give its .map file too, as in `convert MAP.map {path.name}`")
    if agents and agents.kind != _AGENTS_FOR.get(kind):
        takes = FORMATS[_AGENTS_FOR[kind]] if kind in _AGENTS_FOR else "no file of agents"
        raise ScenarioError(
            f"{agents.path}: is {FORMATS[agents.kind]}, but {path} is {FORMATS[kind]}, which takes {takes}"
        )
    if kind == "movingai":
        instance = grids.read_movingai(path, text, cell or CELL)
        if agents:
            instance.trips = grids.read_scen(agents.path, agents.text, path, instance)
        return instance, kind
    if kind == "grid":
        return grids.read_grid(path, text, cell or CELL), kind
    if kind == "ros":
        return occupancy.read_occupancy(path, text, cell, region), kind
    if cell:
        warnings.warn(f"the cell size is ignored, since {FORMATS[kind]} is in metres", stacklevel=3)
    return _read_boxes(file, agents), kind


def _read_boxes(file: _File, mission: _File | None) -> Instance:
    from flockopt.envs.scenarios.maps import worlds

    kind, path, text = file
    if kind == "rotorpy":
        return worlds.read_rotorpy(path, text)
    if kind == "dbcbs":
        return worlds.read_dbcbs(path, text)
    if kind == "mission":
        warnings.warn(f"{path} comes without its world's .csv file, so the room is empty", stacklevel=4)
        return worlds.read_mission(path, text, np.zeros((0, 2, 3)))
    instance = worlds.read_world(path, text)
    return worlds.read_mission(mission.path, mission.text, instance.boxes) if mission else instance


def to_toml(scenario: Scenario, folder: Path | None = None) -> str:
    """The text of a scenario file, with one line for each start, target and obstacle.

    Given the `folder` that it is written to, it names the obstacles' files from there, and leaves out their geometry.
    """
    keys = scenario.to_dict()
    for entry in keys.get("obstacles", ()) if folder else ():
        if entry.pop("geometry", None):
            entry["file"] = _from_folder(Path(entry["file"]).expanduser().resolve(), Path(folder or "").resolve())
    tables = {name: keys.pop(name) for name in list(keys) if isinstance(keys[name], dict)}
    lists = {name: keys.pop(name) for name in ("targets", "obstacles") if name in keys}
    lines = [_assignment(*item) for item in keys.items()]
    for name, entries in lists.items():
        lines += ["", _assignment(name, entries)]
    for heading, table in tables.items():
        lines += ["", f"[{heading}]", *(_assignment(*item) for item in table.items())]
    return "\n".join(lines) + "\n"


def _from_folder(file: Path, folder: Path) -> str:
    """Relative, unless the two have nothing but the root in common."""
    near = file.parts[:2] == folder.parts[:2]
    return Path(os.path.relpath(file, folder) if near else file).as_posix()


def _assignment(key: str, value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], list | dict) and key != "geofence":
        return "\n".join([f"{key} = [", *(f"    {_inline(item)}," for item in value), "]"])
    return f"{key} = {_inline(value)}"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value, ensure_ascii=False)

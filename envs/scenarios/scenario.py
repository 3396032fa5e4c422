"""The `Scenario` record, and the checks that span several of its keys."""

from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import ValidationError, model_validator

from flockopt.arrays import Array
from flockopt.envs.airframe import suits_firmware
from flockopt.envs.contract.registry import TaskName, find_task, stored_task
from flockopt.envs.contract.task import BatchTask
from flockopt.envs.scenarios import heights, layout, schema
from flockopt.envs.scenarios.courses import check_course
from flockopt.envs.scenarios.lint import warn_of_doubts
from flockopt.envs.scenarios.model_files import with_models
from flockopt.envs.scenarios.schema.paths import Target
from flockopt.envs.scenarios.tracks.files import with_files
from flockopt.errors import ScenarioError
from flockopt.optim import Graph
from flockopt.team import CONTROL_RATE, TASK_PROBLEMS

_TASK_KEYS = {
    "sensor": "track",
    "constraints": "track",
    "cohesion": "navigate",
    "bounds": "navigate",
    "demand": "allocate",
    "drones.weights": "allocate",
}


class Scenario(schema.Settings):
    """A checked, immutable scenario. It takes the keys of a scenario file as keyword arguments."""

    def __init__(self, /, **keys: Any) -> None:
        if ".py:" in str(keys.get("task")):
            keys["task"] = find_task(keys["task"])
        self._fill(with_files(with_models(keys, Path()), Path()))
        warn_of_doubts(self)

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> Self:
        """The scenario whose `to_dict` gave `keys`. It is checked again, but reads no file and repeats no warning.

        A user's task that is known only by its name is not loaded: such a scenario can be read, but not flown.
        """
        if type(keys.get("task")) is str:
            keys = {**keys, "task": stored_task(keys["task"])}
        return cls._checked(keys)

    @classmethod
    def _checked(cls, keys: Mapping[str, Any]) -> Self:
        scenario = cls.__new__(cls)
        scenario._fill(keys)
        return scenario

    def _fill(self, keys: Mapping[str, Any]) -> None:
        version = next((value for key, value in keys.items() if schema.plain_key(key) == "format"), 1)
        if isinstance(version, int | float) and version > schema.FORMAT:
            raise ScenarioError(
                f"format: {version} is newer than this flockopt reads ({schema.FORMAT}); upgrade flockopt"
            )
        try:
            super().__init__(**{str(key): value for key, value in keys.items()})
        except ValidationError as error:
            raise ScenarioError(_describe(error)) from None

    def to_dict(self) -> dict[str, Any]:
        """The keys that were given, as plain data: `Scenario(**scenario.to_dict()) == scenario`."""
        keys = {"format": schema.FORMAT, **self.model_dump(mode="json", exclude_unset=True, exclude_none=True)}
        return keys if self.task.built_in else keys | {"task": self.task}

    def graph(self) -> Graph | None:
        """The fixed communication graph, or None when links follow distance."""
        network = self.network
        size = self.num_drones
        if network.range is not None:
            return None
        if network.edges is not None:
            return Graph(size, network.edges, network.directed)
        if network.graph == "random":
            return Graph.random(size, network.graph_seed)
        if network.graph in (None, "ring"):
            return Graph.ring(size, network.directed)
        return getattr(Graph, str(network.graph))(size)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for check in (
            _settle_targets,
            _check_counts,
            check_course,
            _check_limits,
            _check_network,
            _check_task,
            _check_camera,
            _check_autopilot,
            _settle_planar,
            _check_geometry,
        ):
            check(self)
        return self


def _describe(error: ValidationError) -> str:
    first = error.errors()[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"]).lstrip(".")
    if first["type"] == "value_error":
        complaint = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        complaint = "is required; add it"
    else:
        wanted = {"tuple_type": "must be a list", "model_type": "must be a table"}.get(first["type"], first["msg"])
        wanted = wanted.replace("Input should", "must").replace("Tuple should", "must")
        complaint = f"{wanted.replace(' after validation', '')} (found {str(first['input'])[:60]})"
    return f"{key}: {complaint}" if key else complaint


def _settle_targets(scenario: Scenario) -> None:
    """A world from a file needs none to be given. They still count as not given, so another task settles them anew."""
    if not scenario.targets and any(obstacle.file for obstacle in scenario.obstacles):
        vars(scenario)["targets"] = (Target.model_validate({"pattern": layout.free_pattern(scenario)}),)


def _check_counts(scenario: Scenario) -> None:
    if not scenario.targets and not scenario.course:
        raise ValueError("targets: is required; add at least one [[targets]] entry, or a [course]")
    for key in ("start", "formation"):
        listed = getattr(scenario.drones, key)
        if listed and len(listed) != scenario.num_drones:
            raise ValueError(f"drones.{key}: has {len(listed)} points for {scenario.num_drones} drones; give one each")
    if len(scenario.targets) > 1 and any(target.pattern for target in scenario.targets):
        raise ValueError("targets: a pattern makes one target per drone, so it must be the only [[targets]] entry")
    count = scenario.targets[0].count if scenario.pattern else None
    if scenario.course and scenario.course.kind == "house":
        count = scenario.course.targets
    if count and (scenario.task.in_formation or scenario.task.problem in ("coupled", "allocation")):
        raise ValueError(f"targets: {scenario.task} has one for each drone; remove the count")


def _check_limits(scenario: Scenario) -> None:
    obstacles = sum(1 if o.count is None else o.count for o in scenario.obstacles)
    if obstacles > schema.MAX_OBSTACLES:
        raise ValueError(f"obstacles: {obstacles} is over the limit of {schema.MAX_OBSTACLES}")
    if scenario.known_map and scenario.drones.range_sensor:
        raise ValueError("known_map: with drones.range_sensor, nothing else tells a drone of an obstacle; remove one")
    if scenario.known_map and obstacles * scenario.num_drones > schema.MAX_KNOWN:
        raise ValueError(
            f"known_map: {scenario.num_drones:,} drones that each know {obstacles:,} obstacles are over the limit of "
            f"{schema.MAX_KNOWN:,} entries in an observation; use fewer of either, or let the drones sense the map"
        )
    drawn = sum(o.count or 0 for o in scenario.obstacles if o.speed)
    drawn += scenario.num_drones * (
        scenario.pattern in ("flock", "ring") or bool(scenario.course and scenario.course.task == "track")
    )
    given = sum(len(t.waypoints or ()) for t in scenario.targets) + sum(
        len(o.waypoints or ()) for o in scenario.obstacles
    )
    for walkers in (target for target in scenario.targets if target.pattern == "stroll"):
        given += (walkers.count or scenario.num_drones) * len(layout.walking_times(scenario.duration, walkers.speed))
    if given + drawn * len(layout.knot_times(scenario.duration)) > schema.MAX_WAYPOINTS:
        raise ValueError(
            f"the paths need more than the limit of {schema.MAX_WAYPOINTS:,} waypoints; "
            "shorten duration, or use fewer moving targets and obstacles"
        )


def _check_network(scenario: Scenario) -> None:
    network = scenario.network
    size = scenario.num_drones
    named: list[tuple[str, tuple[int, ...]]] = [
        (f"network.edges[{k}]", edge) for k, edge in enumerate(network.edges or ())
    ]
    named += [(f"network.outages[{k}]", o.link or (o.drone or 0,)) for k, o in enumerate(network.outages)]
    fences = scenario.constraints.fences if scenario.constraints else ()
    named += [(f"constraints.fences[{k}]", (fence.drone or 0,)) for k, fence in enumerate(fences)]
    for key, drones in named:
        for drone in drones:
            if not 0 <= drone < size:
                raise ValueError(f"{key}: drone {drone} does not exist; drones are numbered 0 to {size - 1}")
        if len(set(drones)) < len(drones):
            raise ValueError(f"{key}: joins drone {drones[0]} to itself; remove it")
    degree = size - 1 if network.graph == "complete" else 0
    if network.edges:
        degree = int(np.bincount(np.ravel(network.edges)).max()) // 2
    if degree > schema.MAX_LINKS:
        raise ValueError(f"network: over the limit of {schema.MAX_LINKS} links a drone; use a sparser graph")
    links = size * (network.max_links if network.range else max(2 * degree, 8))
    if links * network.rounds * network.delay * CONTROL_RATE > schema.MAX_IN_TRANSIT:
        raise ValueError(
            f"network: over the limit of {schema.MAX_IN_TRANSIT:,} messages in transit; lower delay or rounds"
        )


def _reads(task: TaskName, key: str) -> bool:
    """A user's task is given the keys of its kind of problem. Weights and constraints it states itself."""
    if isinstance(task.prototype, BatchTask):
        return key in task.prototype.scenario_keys
    return task.problem == TASK_PROBLEMS[_TASK_KEYS[key]] and not task.in_formation


def _check_task(scenario: Scenario) -> None:
    for key, owner in _TASK_KEYS.items():
        if attrgetter(key)(scenario) and not _reads(scenario.task, key):
            raise ValueError(f"{key}: belongs to the {owner} task, not to {scenario.task}; remove it")
    if scenario.cohesion and (scenario.network.directed or scenario.network.graph == "unbalanced"):
        raise ValueError("cohesion: needs an undirected graph")


def _check_camera(scenario: Scenario) -> None:
    camera = scenario.camera
    if camera and scenario.task != "watch":
        for key in ("anonymous", "false_alarms"):
            if getattr(camera, key):
                raise ValueError(f"camera.{key}: a camera detects targets only in watch, not in {scenario.task}")


def _check_autopilot(scenario: Scenario) -> None:
    drones = scenario.drones
    if drones.autopilot == "firmware" and not all(map(suits_firmware, drones.quadrotors)):
        raise ValueError(
            "drones.airframe: is too unlike a Crazyflie for the fixed gains of its firmware; "
            'set drones.autopilot = "geometric", whose gains follow the airframe'
        )
    if scenario.conditions.estimator_ignores_drag and not (
        drones.autopilot == "firmware" and scenario.conditions.has_drag
    ):
        raise ValueError('conditions.estimator_ignores_drag: needs drag and the firmware; add preset = "crazyflie"')


def _settle_planar(scenario: Scenario) -> None:
    """Where `planar` is not given, fill it in. It still counts as not given, so an override settles it anew."""
    if "planar" not in scenario.drones.model_fields_set:
        drones = scenario.drones.model_copy()  # the caller's table may be part of another scenario
        vars(drones)["planar"] = not heights.needs_height(scenario)
        vars(scenario)["drones"] = drones


def _closest_pair(points: Array, radii: Array) -> tuple[int, int, float, float]:
    """The two drones whose hulls come nearest, how far apart they are, and how far they must be."""
    closest = 0, 0, np.inf, 0.0
    for i in range(len(points) - 1):
        distance = np.linalg.norm(points[i + 1 :] - points[i], axis=1)
        width = radii[i + 1 :] + radii[i] + schema.START_GAP
        k = int((distance - width).argmin())
        if distance[k] - width[k] < closest[2] - closest[3]:
            closest = i, i + 1 + k, float(distance[k]), float(width[k])
    return closest


def _check_geometry(scenario: Scenario) -> None:
    radii = scenario.drones.each("radius", scenario.num_drones)
    for i, height in enumerate(layout.points(scenario.drones.start or (), scenario.altitude)[:, 2]):
        if not 0 <= height <= schema.MAX_ALTITUDE:
            raise ValueError(
                f"drones.start[{i}]: height {height:g} is in the floor or too high; "
                f"start between 0 and {schema.MAX_ALTITUDE:g} m"
            )
        if scenario.planar and height < radii[i] + schema.START_GAP:
            raise ValueError(
                f"drones.start[{i}]: is on the floor, which a drone could never leave with drones.planar = true; "
                f"remove that key, or start above {radii[i] + schema.START_GAP:g} m"
            )
    if scenario.altitude < scenario.drones.radius + schema.START_GAP:
        raise ValueError(f"drones.altitude: puts drones of radius {scenario.drones.radius:g} in the floor; raise it")
    start = layout.listed_starts(scenario)
    i, j, distance, width = _closest_pair(start, radii)
    if distance < width:
        raise ValueError(
            f"drones.start: drones {i} and {j} overlap, {distance:.3f} m apart; start them at least {width:g} m apart"
        )
    gaps, nearest = layout.start_gaps(scenario, layout.listed_obstacles(scenario) if len(start) else (), start)
    for i in np.flatnonzero(gaps < schema.START_GAP - 1e-9).tolist():
        numbers = [k for k, obstacle in enumerate(scenario.obstacles) if obstacle.count is None]
        place = "outside the geofence" if nearest[i] < 0 else f"inside obstacle {numbers[nearest[i]]}"
        raise ValueError(
            f"drones.start[{i}]: drone {i} starts {place}; move it by {schema.START_GAP - gaps[i]:.3f} m or more"
        )
    slots = layout.points(scenario.drones.formation or (), 0.0)
    if scenario.planar and len(slots):
        slots[:, 2] = start[:, 2] if len(start) else 0.0
    i, j, distance, width = _closest_pair(slots, radii)
    if distance < width and scenario.task.in_formation:
        *_, apart, needed = _closest_pair(layout.points(scenario.drones.formation or (), 0.0), radii)
        flattened = ", or let their heights count with drones.planar = false" if apart >= needed else ""
        raise ValueError(
            f"drones.formation: slots {i} and {j} are {distance:.3f} m apart, tighter than the drones; "
            f"spread them at least {width:g} m apart{flattened}"
        )

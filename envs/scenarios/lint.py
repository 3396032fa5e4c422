"""Warnings about a scenario that is valid, but will not be flown the way its author probably meant."""

import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import heights, layout, passages
from flockopt.envs.scenarios.schema import Obstacle, PathKeys, Settings
from flockopt.envs.scenarios.schema.drones import PER_DRONE_NUMBERS

_UNITLESS = (".obj", ".stl", ".ply", ".pcd")
_LARGEST_ROOM = 200.0  # m; a larger model from a file with no units is probably not in metres
_BELOW_FLOOR = -0.05  # m; a recording of something on the floor may dip a little under it


class _Finding(NamedTuple):
    kind: str
    key: str
    text: str


def warn(message: str) -> None:
    """Warn at the line that called into flockopt."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "flockopt":
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_doubts(scenario: Settings, known: Settings | None = None) -> None:
    """One warning for each kind of finding, leaving out those that the scenario `known` has raised already."""
    findings = list(dict.fromkeys(_findings(scenario)))
    if findings and known:
        raised = {finding[:2] for finding in _findings(known)}
        findings = [finding for finding in findings if finding[:2] not in raised]
    for kind in dict.fromkeys(finding.kind for finding in findings):
        first, *rest = (finding for finding in findings if finding.kind == kind)
        others = list(dict.fromkeys(finding.key for finding in rest if finding.key != first.key))
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        likewise = f". The same goes for {others[0]}{more}" if others else ""
        warn(f"{first.key}: {first.text}{likewise}")


def _findings(scenario: Settings) -> list[_Finding]:
    return [
        *_ignored_heights(scenario),
        *_idle_keys(scenario),
        *_idle_camera_keys(scenario),
        *_long_lists(scenario),
        *_drawn_targets(scenario),
        *_listed_paths(scenario),
        *_narrow_passages(scenario),
        *_ways_that_climb(scenario),
        *_units_and_axes(scenario),
    ]


def _units_and_axes(scenario: Settings) -> Iterator[_Finding]:
    """Of the files that state neither, where the scenario does not either."""
    for k, obstacle in enumerate(scenario.obstacles):
        if not (obstacle.file or "").lower().endswith(_UNITLESS):
            continue
        low, high = obstacle.solid(0.0).bounds()
        if (size := np.max(high - low)) > _LARGEST_ROOM and "scale" not in obstacle.model_fields_set:
            advice = "give scale = 0.001 for millimetres, 0.01 for centimetres, or 1"
            yield _Finding(
                "units",
                f"obstacles[{k}]",
                f"{obstacle.file} is taken as metres, and so is {size:,.0f} m across; {advice}",
            )
        elif -low[2] > (high[2] - low[2]) / 4 and not (obstacle.rotation or obstacle.center or obstacle.waypoints):
            yield _Finding(
                "axes",
                f"obstacles[{k}]",
                f"{obstacle.file} reaches {-low[2]:.3g} m below the floor. z points up here; if the file's y does, "
                f"give rotation = [90, 0, 0], or else raise it with center = [0, 0, {-low[2]:.3g}]",
            )


def _narrow_passages(scenario: Settings) -> Iterator[_Finding]:
    if closed := passages.closed_passage(scenario):
        key, width = closed
        cause = f"the preset {scenario.preset}" if scenario.preset else "the noise in conditions"
        yield _Finding(
            "narrow",
            key,
            f"leaves a passage of {width:.3g} m, too narrow for the margin that the drones keep under {cause}, "
            f"so they may not get through; make it at least {passages.needed_width(scenario):g} m wide",
        )


def _ways_that_climb(scenario: Settings) -> Iterator[_Finding]:
    if "planar" not in scenario.drones.model_fields_set and (drone := passages.must_climb(scenario)) is not None:
        yield _Finding(
            "climb",
            f"drones.start[{drone}]",
            "has no level way to its target, and the drones hold their heights since no key asks for another; "
            "set drones.planar = false to let them fly over and under the obstacles",
        )


def _idle_camera_keys(scenario: Settings) -> Iterator[_Finding]:
    camera = scenario.camera
    if camera and scenario.task == "watch" and scenario.drones.listed("target_range") != (camera.range,):
        yield _Finding("camera", "drones.target_range", f"is ignored, because the camera sees {camera.range:g} m far")
    if camera and scenario.task != "watch" and not camera.images:
        yield _Finding("camera", "camera", "gives nothing, because it detects targets only in watch; list its images")


def _idle_keys(scenario: Settings) -> Iterator[_Finding]:
    drones = scenario.drones
    targets = scenario.targets
    size = scenario.num_drones
    if scenario.task.problem == "coupled" and 0 < len(targets) < size and not (scenario.pattern or scenario.cohesion):
        idle = f"drone {size - 1} has" if len(targets) == size - 1 else f"drones {len(targets)} to {size - 1} have"
        yield _Finding(
            "idle",
            "targets",
            f"has {len(targets)} for {size} drones, so {idle} no goal and will not move; give one each, "
            'or let the team decide who takes which with task = "assign"',
        )
    if scenario.task.problem == "coupled" and len(targets) > size:
        yield _Finding(
            "surplus",
            "targets",
            f"has {len(targets)} goals for {size} drones, so drone 0 flies to the middle of several; give one each. "
            "To visit places in turn, list them as the waypoints of one target",
        )
    if scenario.task.problem == "assignment" and scenario.conditions.detection < 1:
        yield _Finding(
            "detection", "conditions.detection", "is ignored, because in assign every drone knows every goal"
        )
    if scenario.course and scenario.targets and scenario.course.targets:
        yield _Finding("count", "course.targets", "is ignored, because the scenario lists its own [[targets]]")
    rows = [*(drones.start or [()]), *(t.waypoints[0][1:] if t.waypoints else () for t in targets)]
    aloft = all(len(row) == 3 and row[2] > drones.radius + 0.03 and row[2] != drones.altitude for row in rows)
    if drones.altitude and aloft and not (scenario.obstacles or scenario.course or scenario.guide):
        yield _Finding("altitude", "drones.altitude", "is ignored, because every start and target has its own z")
    reads_offsets = scenario.task.in_formation or scenario.cohesion or scenario.task.problem == "aggregative"
    if any(map(any, drones.formation or ())) and not reads_offsets:
        yield _Finding("formation", "drones.formation", f"moves no drone's place in {scenario.task} without cohesion")


def _long_lists(scenario: Settings) -> Iterator[_Finding]:
    size = scenario.num_drones
    for key in sorted(scenario.drones.model_fields_set & {"airframe", *PER_DRONE_NUMBERS}):
        if (count := len(scenario.drones.listed(key))) > size:
            yield _Finding("list", f"drones.{key}", f"lists {count} values for {size} drones, so the rest are ignored")


def _ignored_heights(scenario: Settings) -> Iterator[_Finding]:
    chosen = "planar" in scenario.drones.model_fields_set
    for key, metres, to_ground in heights.climbs(scenario):
        if to_ground and (scenario.planar or not chosen):
            yield _Finding(
                "ground",
                key,
                "lies on or under the ground, so its height is ignored and it is followed from above; "
                "leave out z to follow it so, or set drones.planar = false to fly down to it",
            )
        elif scenario.planar:
            yield _Finding(
                "height",
                key,
                f"asks for a change of height of {metres:.2f} m, which is ignored because drones.planar is true; "
                "remove that key to fly in 3-D",
            )


def _too_fast(scenario: Settings) -> str:
    return f"faster than the drones (drones.max_speed is {scenario.drones.max_speed:g}), which will fall behind"


def _drawn_targets(scenario: Settings) -> Iterator[_Finding]:
    pace = scenario.targets[0].speed if scenario.pattern in ("flock", "ring", "stroll") else 0.0
    if scenario.course and scenario.course.kind in ("pursuit", "hall", "house") and not scenario.targets:
        pace = scenario.course.speed
    if pace > scenario.drones.max_speed:
        key = "course.speed" if scenario.course else "targets[0].speed"
        yield _Finding("fast", key, f"{pace:g} m/s is {_too_fast(scenario)}")


def _listed_paths(scenario: Settings) -> Iterator[_Finding]:
    followed: dict[str, PathKeys | None] = {f"targets[{k}]": target for k, target in enumerate(scenario.targets)}
    followed["demand"] = scenario.demand
    passive = {f"obstacles[{k}]": obstacle for k, obstacle in enumerate(scenario.obstacles)}
    for name, entry in {**followed, **passive, "bounds": scenario.bounds, "constraints": scenario.constraints}.items():
        if not entry or not entry.waypoints:
            continue
        key = f"{name}.waypoints"
        table = np.array(entry.waypoints)
        is_watched = name in followed and scenario.task.problem == "watch"
        comes_and_goes = is_watched or (isinstance(entry, Obstacle) and entry.vanish)
        yield from _path_times(scenario, key, table, comes_and_goes)
        if not (isinstance(entry, Obstacle) and entry.solid(1.0).endless):
            yield from _path_heights(scenario, key, table[:, 1:], name in followed)
        if name in followed and entry.interpolation != "hold":
            yield from _path_speed(scenario, key, table)
    if scenario.task.problem == "watch" and scenario.targets and not scenario.pattern:
        stays = [
            (t.waypoints[0][0], t.waypoints[-1][0] if t.waypoints[1:] else np.inf)
            for t in scenario.targets
            if t.waypoints
        ]
        if all(first >= scenario.duration or last <= 0 for first, last in stays):
            yield _Finding(
                "absent", "targets", "none is there during the flight; count time from its start, or raise duration"
            )


def _path_times(scenario: Settings, key: str, table: Array, comes_and_goes: bool) -> Iterator[_Finding]:
    times = table[:, 0]
    duration = scenario.duration
    if len(times) == 1:
        if times[0] and table.shape[1] == 3:
            yield _Finding(
                "timeless",
                key,
                f"is read as t, x, y, so it stands at x = {table[0, 1]:g}, y = {table[0, 2]:g}; "
                "if x, y, z was meant, put a time of 0 before them",
            )
    elif (times[0] >= duration or times[-1] <= 0) and not comes_and_goes:
        yield _Finding(
            "outside",
            key,
            f"runs from {times[0]:g} to {times[-1]:g} s, outside the flight's 0 to {duration:g} s, so it "
            "stands still throughout; count time from the start of the flight, or raise duration",
        )
    elif times[-1] > duration and "duration" not in scenario.model_fields_set:
        yield _Finding(
            "cut",
            key,
            f"goes on until {times[-1]:g} s, but the flight ends at the default of {duration:g} s; set duration",
        )


def _path_heights(scenario: Settings, key: str, places: Array, followed: bool) -> Iterator[_Finding]:
    shared = scenario.task.in_formation and not scenario.planar
    lowest_offset = layout.points(scenario.drones.formation or (), 0.0)[:, 2].min(initial=0.0) if shared else 0.0
    lowest = places[:, 2].min() if places.shape[1] == 3 else np.inf
    if lowest < _BELOW_FLOOR:
        advice = "z points up here; if your z points down, flip y with it, or the path is mirrored"
        yield _Finding("floor", key, f"goes below the floor, to z = {lowest:.3g}. {advice}")
    elif lowest + lowest_offset < _BELOW_FLOOR and followed and not layout.raised(scenario, places):
        yield _Finding("slot", key, "is so low that drones.formation reaches below the floor; raise it")


def _path_speed(scenario: Settings, key: str, table: Array) -> Iterator[_Finding]:
    places = table[:, 1 : 3 if scenario.planar else 4]
    lead, speed, time = _greatest_lead(table[:, 0], places, scenario.drones.max_speed, scenario.duration)
    allowed = scenario.drones.target_range if scenario.task.problem == "watch" else None
    if lead > (allowed or scenario.tolerance):
        advice = (
            "allow more time, or raise max_speed and with it sensing_range, since the safety filter flies no "
            'faster than it can stop; for a goal that jumps, set interpolation = "hold"'
        )
        yield _Finding("fast", key, f"moves at {speed:.3g} m/s from t = {time:.4g} s, {_too_fast(scenario)}; {advice}")


def _greatest_lead(times: Array, places: Array, top_speed: float, duration: float) -> tuple[float, float, float]:
    """About the most metres that a path gains on a drone during the flight, at what speed, and from when.

    Judging whole stretches keeps the noise of a recording from counting as speed.
    """
    times, unclipped = np.unique(times.clip(0, duration)), times
    places = np.column_stack([np.interp(times, unclipped, axis) for axis in places.T])
    greatest = (0.0, 0.0, 0.0)
    stride = 1
    while stride < len(times):
        distance = np.linalg.norm(places[stride:] - places[:-stride], axis=1)
        taken = times[stride:] - times[:-stride]
        k = np.argmax(distance - top_speed * taken)
        greatest = max(greatest, (distance[k] - top_speed * taken[k], distance[k] / taken[k], times[k]))
        stride += (stride + 1) // 2
    return greatest

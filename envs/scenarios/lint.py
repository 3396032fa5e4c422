"""Warnings about a scenario that is valid, but will not be flown the way its author probably meant."""

import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import heights, layout
from flockopt.envs.scenarios.schema import PathKeys, Settings

_BELOW_FLOOR = -0.05  # m; a recording of something on the floor may dip a little under it


class _Doubt(NamedTuple):
    kind: str
    key: str
    text: str


def warn(message: str) -> None:
    """Warn at the line that called into flockopt."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "flockopt":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_doubts(scenario: Settings, known: Settings | None = None) -> None:
    """One warning for each kind of doubt, leaving out those that the scenario `known` has raised already."""
    doubts = list(dict.fromkeys(_doubts(scenario)))
    if doubts and known:
        raised = {doubt[:2] for doubt in _doubts(known)}
        doubts = [doubt for doubt in doubts if doubt[:2] not in raised]
    for kind in dict.fromkeys(doubt.kind for doubt in doubts):
        first, *rest = (doubt for doubt in doubts if doubt.kind == kind)
        others = list(dict.fromkeys(doubt.key for doubt in rest if doubt.key != first.key))
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        likewise = f". The same goes for {others[0]}{more}" if others else ""
        warn(f"{first.key}: {first.text}{likewise}")


def _doubts(scenario: Settings) -> list[_Doubt]:
    return [*_ignored_heights(scenario), *_idle_keys(scenario), *_doubtful_paths(scenario)]


def _idle_keys(scenario: Settings) -> Iterator[_Doubt]:
    drones, targets, size = scenario.drones, scenario.targets, scenario.num_drones
    if scenario.task.problem == "coupled" and 0 < len(targets) < size and not (scenario.pattern or scenario.cohesion):
        idle = f"drone {size - 1} has" if len(targets) == size - 1 else f"drones {len(targets)} to {size - 1} have"
        yield _Doubt(
            "idle",
            "targets",
            f"has {len(targets)} for {size} drones, so {idle} no goal and will not move; give one each, "
            'or let the team decide who takes which with task = "assign"',
        )
    if scenario.task.problem == "coupled" and len(targets) > size:
        yield _Doubt(
            "surplus",
            "targets",
            f"has {len(targets)} goals for {size} drones, so drone 0 flies to the middle of several; give one each. "
            "To visit places in turn, list them as the waypoints of one target",
        )
    rows = [*(drones.start or [()]), *(t.waypoints[0][1:] if t.waypoints else () for t in targets)]
    aloft = all(len(row) == 3 and row[2] > drones.radius + 0.03 and row[2] != drones.altitude for row in rows)
    if drones.altitude and aloft and not (scenario.obstacles or scenario.course or scenario.guide):
        yield _Doubt("altitude", "drones.altitude", "is ignored, because every start and target has its own z")
    if any(map(any, drones.formation or ())) and not (scenario.task.in_formation or scenario.cohesion):
        yield _Doubt("formation", "drones.formation", f"moves no drone's place in {scenario.task} without cohesion")


def _ignored_heights(scenario: Settings) -> Iterator[_Doubt]:
    chosen = "planar" in scenario.drones.model_fields_set
    for key, metres, to_ground in heights.climbs(scenario):
        if to_ground and (scenario.planar or not chosen):
            yield _Doubt(
                "ground",
                key,
                "lies on or under the ground, so its height is ignored and it is followed from above; "
                "leave out z to follow it so, or set drones.planar = false to fly down to it",
            )
        elif scenario.planar:
            yield _Doubt(
                "height",
                key,
                f"asks for a change of height of {metres:.2f} m, which is ignored because drones.planar is true; "
                "remove that key to fly in 3-D",
            )


def _doubtful_paths(scenario: Settings) -> Iterator[_Doubt]:
    top_speed, duration = scenario.drones.max_speed, scenario.duration
    too_fast = f"faster than the drones (drones.max_speed is {top_speed:g}), which will fall behind"
    pace = scenario.targets[0].speed if scenario.pattern in ("flock", "ring") else 0.0
    if scenario.course and scenario.course.task == "track" and not scenario.targets:
        pace = scenario.course.speed
    if pace > top_speed:
        yield _Doubt("fast", "course.speed" if scenario.course else "targets[0].speed", f"{pace:g} m/s is {too_fast}")
    shared = scenario.task.in_formation and not scenario.planar
    lowest_offset = layout.points(scenario.drones.formation or (), 0.0)[:, 2].min(initial=0.0) if shared else 0.0
    followed: dict[str, PathKeys | None] = {f"targets[{k}]": target for k, target in enumerate(scenario.targets)}
    followed["demand"] = scenario.demand
    passive = {f"obstacles[{k}]": obstacle for k, obstacle in enumerate(scenario.obstacles)}
    for name, entry in {**followed, **passive, "bounds": scenario.bounds, "constraints": scenario.constraints}.items():
        if not entry or not entry.waypoints:
            continue
        key, table = f"{name}.waypoints", np.array(entry.waypoints)
        times, places = table[:, 0], table[:, 1:]
        if len(times) == 1 and times[0] and places.shape[1] == 2:
            yield _Doubt(
                "timeless",
                key,
                f"is read as t, x, y, so it stands at x = {places[0, 0]:g}, y = {places[0, 1]:g}; "
                "if x, y, z was meant, put a time of 0 before them",
            )
        elif len(times) > 1 and (times[0] >= duration or times[-1] <= 0):
            yield _Doubt(
                "outside",
                key,
                f"runs from {times[0]:g} to {times[-1]:g} s, outside the flight's 0 to {duration:g} s, so it "
                "stands still throughout; count time from the start of the flight, or raise duration",
            )
        elif len(times) > 1 and times[-1] > duration and "duration" not in scenario.model_fields_set:
            yield _Doubt(
                "cut",
                key,
                f"goes on until {times[-1]:g} s, but the flight ends at the default of {duration:g} s; set duration",
            )
        lowest = places[:, 2].min() if places.shape[1] == 3 else np.inf
        if lowest < _BELOW_FLOOR and getattr(entry, "shape", None) != "cylinder":
            advice = "z points up here; if your z points down, flip y with it, or the path is mirrored"
            yield _Doubt("floor", key, f"goes below the floor, to z = {lowest:.3g}. {advice}")
        elif lowest + lowest_offset < _BELOW_FLOOR and name in followed and not layout.raised(scenario, places):
            yield _Doubt("slot", key, "is so low that drones.formation reaches below the floor; raise it")
        if name in followed and entry.interpolation != "hold":
            lead, speed, time = _greatest_lead(times, places[:, : 2 if scenario.planar else 3], top_speed, duration)
            if lead > scenario.tolerance:
                advice = (
                    "allow more time, or raise max_speed and with it sensing_range, since the safety filter flies no "
                    'faster than it can stop; for a goal that jumps, set interpolation = "hold"'
                )
                yield _Doubt("fast", key, f"moves at {speed:.3g} m/s from t = {time:.4g} s, {too_fast}; {advice}")


def _greatest_lead(times: Array, places: Array, top_speed: float, duration: float) -> tuple[float, float, float]:
    """About the most metres that a path gains on a drone during the flight, at what speed, and from when.

    Judging whole stretches keeps the noise of a recording from counting as speed.
    """
    times, unclipped = np.unique(times.clip(0, duration)), times
    places = np.column_stack([np.interp(times, unclipped, axis) for axis in places.T])
    greatest, stride = (0.0, 0.0, 0.0), 1
    while stride < len(times):
        distance, taken = np.linalg.norm(places[stride:] - places[:-stride], axis=1), times[stride:] - times[:-stride]
        k = np.argmax(distance - top_speed * taken)
        greatest = max(greatest, (distance[k] - top_speed * taken[k], distance[k] / taken[k], times[k]))
        stride += (stride + 1) // 2
    return greatest

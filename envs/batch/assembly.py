"""Putting together a scenario's task, sensors and `Team`."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from flockopt.envs.batch.attitude import Attitude
from flockopt.envs.contract.hooks import declared_keys
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.contract.task import BatchTask
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.sensing.images import Imager
from flockopt.envs.sensing.known_map import MapSensor
from flockopt.envs.sensing.lidar import Lidar
from flockopt.envs.sensing.link_loss import LinkLoss
from flockopt.envs.sensing.scans import Scanner
from flockopt.envs.tasks.each_world import EachWorld
from flockopt.errors import InputError
from flockopt.files import load_member
from flockopt.observation import Keys, common_keys, problem_keys
from flockopt.team import Team


class Assembly(NamedTuple):
    team: Team
    task: BatchTask
    sensors: list[Sensor]


def assemble(scenario: Scenario, team: Team, obstacles: int, worlds: int, own_sensors: Sequence[Sensor]) -> Assembly:
    """`team` gains the task's objective, and the keys that the task and the sensors add."""
    if not isinstance(own_sensors, Iterable) or isinstance(own_sensors, str):
        raise InputError(f"sensors takes a list, such as [{getattr(own_sensors, '__name__', repr(own_sensors))}]")
    task = scenario.task.make(scenario)
    sensors = [*_scenario_sensors(scenario, obstacles), *map(_own_copy, [*task.sensors, *own_sensors])]
    if team.range_sensor:
        sensors.insert(0, Scanner(team.range_sensor, worlds, team.num_drones))
    if team.camera:
        sensors.insert(0, Imager(team.camera, worlds, team.num_drones))
    hosted = task if isinstance(task, BatchTask) else EachWorld(task)
    team = replace(team, objective=None if scenario.task.built_in else task)
    parts: list[Any] = [task, hosted, *sensors]
    for part in parts:
        part.team = team
    fixed = common_keys(team.max_links) | (team.range_sensor.keys() if team.range_sensor else {})
    fixed |= team.camera.keys(detects=team.task == "watch") if team.camera else {}
    of_problem = problem_keys(team.problem, team.max_links, team.num_targets)
    keys: Keys = {}
    for part in [task, *sensors]:
        for name, key in declared_keys(part).items():
            if name in fixed or name in keys or of_problem.get(name, key) != key:
                raise InputError(f"{type(part).__name__}.keys: the observation already has a key {name!r}; rename it")
            keys[name] = key
    team = replace(team, keys=tuple(keys.items()))
    for part in parts:
        part.team = team
    return Assembly(team, hosted, sensors)


def _scenario_sensors(scenario: Scenario, obstacles: int) -> list[Sensor]:
    sensors: list[Sensor] = []
    if scenario.drones.action != "velocity":
        sensors.append(Attitude())
    if scenario.known_map:
        sensors.append(MapSensor(obstacles))
    if scenario.drones.lidar:
        sensors.append(Lidar(scenario.drones.lidar))
    if scenario.network.wall_loss:
        sensors.append(LinkLoss())
    return sensors


def _own_copy(sensor: Sensor | type[Sensor] | str) -> Sensor:
    if isinstance(sensor, str) and ".py:" in sensor:
        sensor = load_member(sensor, "sensor", lambda member: isinstance(member, type | Sensor))
    if isinstance(sensor, type) and issubclass(sensor, Sensor):
        return sensor()
    if not isinstance(sensor, Sensor):
        raise InputError(f"a sensor must be a flockopt.Sensor, or file.py:Class, not {sensor!r}")
    return copy.deepcopy(sensor)

"""The simulator in two halves, for flights whose drones are moved from outside an environment.

`mirror` makes an environment follow such drones, and go on sensing, scoring and finding contacts.
`FreeFlight` is the other half: drones that fly the velocities that they are given, with no task.

Internal: `live` may use the names in `__all__`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs._env import FlockEnv
from flockopt.envs.airframe import suits_firmware
from flockopt.envs.contract.task import BatchTask
from flockopt.envs.physics.contacts import Contact, detect
from flockopt.envs.physics.engine import Engine
from flockopt.envs.records import LEG_LENGTH, QUATERNION, SPIN, STRENGTH, SUBSTEPS, VELOCITY, YAW_RATE, SimState
from flockopt.envs.scenarios.loading import load_scenario
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.scenarios.schema.presets import PRESETS
from flockopt.kernel import kernel

__all__ = ["Bodies", "FreeFlight", "bare_crazyflies", "crazyflie_settings", "mirror"]

_UNPOWERED = 1e-9  # the strength of motors that are off; the onboard loop divides by it
_REPORT_AGE = 0.01  # s; the mean age of a real drone's last report, of which it sends fifty a second
_AIR = ("wind", "gust", "ground_effect", "downwash", "position_bias")


class Bodies(NamedTuple):
    """The drones' rigid-body states, as in `State`: each (N, 3), or (N, 4) for the quaternions."""

    position: Array
    orientation: Array
    velocity: Array
    angular_velocity: Array


def crazyflie_settings(scenario: Scenario, report_age: float = _REPORT_AGE) -> dict[str, Any]:
    """The overrides that give a scenario's drones the flight and the margins of the preset `crazyflie`.

    Where the scenario is more cautious, it stands. So do its radio and its targets, which a real flight has as given.
    """
    preset = PRESETS["crazyflie"]
    drones, conditions = scenario.drones, scenario.conditions
    airframes = zip(drones.listed("airframe"), drones.quadrotors, strict=True)
    settings = {
        "drones.airframe": [given if given != "ideal" and suits_firmware(own) else "cf21" for given, own in airframes],
        "drones.autopilot": "firmware",
        "drones.variation": max(drones.variation, preset["drones"]["variation"]),
        "conditions.drag": True,
        "conditions.drag_rate": preset["conditions"]["drag_rate"],
        "conditions.estimator_ignores_drag": False,
    }
    least = {key: preset["conditions"][key] for key in ("position_noise", "velocity_noise", "latency")}
    least["latency"] += report_age
    return settings | {f"conditions.{key}": max(getattr(conditions, key), value) for key, value in least.items()}


def bare_crazyflies(env: FlockEnv, radius: float) -> FlockEnv:
    """The drones of `env` under the preset `crazyflie`, at their starts and in its air, with nothing else around."""
    start = env.state.position.tolist()
    bare = Scenario.from_dict(
        {
            "task": "navigate",
            "drones": {"start": start, "planar": False, "action": "velocity-yaw", "radius": radius},
            "targets": [{"waypoints": [[0.0, *point]]} for point in start],
            "conditions": {key: getattr(env.scenario.conditions, key) for key in _AIR},
        }
    )
    drones = FlockEnv(load_scenario(bare, **crazyflie_settings(env.scenario, report_age=0.0)), physics="fast")
    drones.reset(seed=int(env._worlds.sim.key[0]))
    return drones


def mirror(env: FlockEnv, move: Callable[[Array], Bodies], measured: bool) -> None:
    """Replace the physics of `env` by `move`, which takes a step's commands and returns the bodies after it.

    A command is a velocity, with the hold of height in planar flight, and a yaw rate: (N, 4). Bodies that are
    `measured` have their own noise and latency, so the scenario's are not added.
    """
    worlds = env._worlds
    if measured:
        exact = worlds.sim.params._replace(position_noise=0.0, position_bias=0.0, velocity_noise=0.0, latency=0.0)
        worlds.sim = worlds.sim._replace(params=exact)
    worlds.engine.close()
    worlds.engine = _Mirror(worlds.sim, move)


class _Mirror(Engine):
    def __init__(self, sim: SimState, move: Callable[[Array], Bodies]) -> None:
        super().__init__(sim)
        self._move = move

    def advance(self, worlds: Array) -> None:
        commands = np.column_stack([self.sim.command[0], self.sim.onboard[0, :, YAW_RATE]])
        np.concatenate(self._move(commands), axis=1, out=self.sim.body[0])
        _find_contacts(self.sim)


@kernel
def _find_contacts(sim: SimState) -> None:
    for i in range(sim.body.shape[1]):
        if sim.may_land[0, i]:  # a real drone rests on legs that are shorter than the radius of its hull
            sim.body[0, i, 2] = max(sim.body[0, i, 2], sim.radius[i] + LEG_LENGTH)
    sim.calm[0] = False
    detect(sim, 0, SUBSTEPS)


class FreeFlight:
    """The drones and the air of `env`, which has been reset and is taken over. A drone may land anywhere.

    None of its task's, sensors' or reward's code runs any more. With `grounded` the drones stand on the floor under
    their starts, which needs the `fast` physics.

    Attributes:
        sensed: the bodies as the scenario's positioning system measures them.
    """

    def __init__(self, env: FlockEnv, grounded: bool = False) -> None:
        worlds = env._worlds
        worlds.task, worlds._sensors, worlds._reward = BatchTask(), [], None
        self._env = env
        self._sim = worlds.sim = worlds.sim._replace(params=worlds.sim.params._replace(latency=0.0))
        self._strength = self._sim.build[0, :, STRENGTH].copy()
        self._engine = worlds.engine = _Steered(worlds.engine)
        self._action = np.zeros((1, *(env.action_space.shape or ())))
        if grounded:
            self._sim.body[0, :, 2] = self._sim.radius + LEG_LENGTH
            self._sim.thrust[:] = 0.0
            self._sim.calm[:] = False
        self.sensed = self.bodies

    @property
    def bodies(self) -> Bodies:
        body = self._sim.body[0].copy()
        return Bodies(body[:, :QUATERNION], body[:, QUATERNION:VELOCITY], body[:, VELOCITY:SPIN], body[:, SPIN:])

    @property
    def contacts(self) -> list[Contact]:
        """Those so far with the floor, with obstacles and between drones. A gentle touchdown is none."""
        return [contact for contact in self._env.contacts if contact.kind != "geofence"]

    @property
    def crashes(self) -> list[str]:
        return list(map(str, self.contacts))

    def step(self, velocity: Array, yaw_rate: Array, powered: Array, time: float | None = None) -> None:
        """One control step at these velocities, (N, 3), and yaw rates. The drones that are not `powered` fall.

        `time` sets the clock by which the obstacles move.
        """
        if time is not None:
            self._sim.step[0] = round(time / self._env.team.dt)
        self._sim.build[0, :, STRENGTH] = np.where(powered, self._strength, _UNPOWERED)
        self._engine.velocity = velocity * powered[:, None]
        self._action[0, :, 3:] = yaw_rate[:, None] / self._env.team.max_yaw_rate
        obs = self._env._worlds.step(self._action)
        self.sensed = self.bodies._replace(position=obs["position"][0], velocity=obs["velocity"][0])

    def close(self) -> None:
        self._env.close()


class _Steered(Engine):
    """Another engine, under `velocity` in place of the environment's commands."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine.sim)
        self.velocity = np.zeros(engine.sim.command.shape[1:])
        self._engine = engine

    def advance(self, worlds: Array) -> None:
        sim = self.sim
        sim.command[0] = self.velocity
        sim.may_land[:] = True
        self._engine.advance(worlds)

    def close(self) -> None:
        self._engine.close()

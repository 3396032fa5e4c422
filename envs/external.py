"""The simulator in two halves, for flights whose drones are moved from outside an environment.

`mirror` makes an environment follow such drones, and go on sensing, scoring and finding contacts.
`FreeFlight` is the other half: drones that fly the velocities that they are given, with no task.

Internal: `live` may use the names in `__all__`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs._env import FlockEnv
from flockopt.envs.physics.contacts import detect
from flockopt.envs.physics.engine import Engine
from flockopt.envs.records import LEG_LENGTH, NEIGHBOR_SLOTS, QUATERNION, SPIN, STRENGTH, SUBSTEPS, VELOCITY, SimState
from flockopt.kernel import kernel

__all__ = ["Bodies", "FreeFlight", "mirror"]

_UNPOWERED = 1e-9  # the strength of motors that are off; the onboard loop divides by it


class Bodies(NamedTuple):
    """The drones' rigid-body states, as in `State`: each (N, 3), or (N, 4) for the quaternions."""

    position: Array
    orientation: Array
    velocity: Array
    angular_velocity: Array


def mirror(env: FlockEnv, move: Callable[[Array], Bodies], measured: bool) -> None:
    """Replace the physics of `env` by `move`, which takes a step's velocities, (N, 3), and returns the bodies after it.

    Those velocities include the hold of height in planar flight. Bodies that are `measured` have their own noise
    and latency, so the scenario's are not added.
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
        np.concatenate(self._move(self.sim.command[0].copy()), axis=1, out=self.sim.body[0])
        _find_contacts(self.sim)


@kernel
def _find_contacts(sim: SimState) -> None:
    for i in range(sim.body.shape[1]):
        if sim.may_land[0, i]:  # a real drone rests on legs that are shorter than the radius of its hull
            sim.body[0, i, 2] = max(sim.body[0, i, 2], sim.params.radius + LEG_LENGTH)
    sim.calm[0] = False
    detect(sim, 0, SUBSTEPS)


class FreeFlight:
    """The drones and the air of `env`, which has been reset and is taken over. A drone may land anywhere.

    With `grounded` they stand on the floor under their starts, and pass through the obstacles, whose clock they do
    not share. That needs the `fast` physics.

    Attributes:
        sensed: the bodies as the scenario's positioning system measures them.
    """

    def __init__(self, env: FlockEnv, grounded: bool = False) -> None:
        self._env = env
        self._sim = env._worlds.sim
        self._strength = self._sim.build[0, :, STRENGTH].copy()
        self._engine = env._worlds.engine = _Steered(env._worlds.engine, through_obstacles=grounded)
        self._no_action = np.zeros((1, env.team.num_drones, 3))
        if grounded:
            self._sim.body[0, :, 2] = self._sim.params.radius + LEG_LENGTH
            self._sim.thrust[:] = 0.0
            self._sim.calm[:] = False
        self.sensed = self.bodies

    @property
    def bodies(self) -> Bodies:
        body = self._sim.body[0].copy()
        return Bodies(body[:, :QUATERNION], body[:, QUATERNION:VELOCITY], body[:, VELOCITY:SPIN], body[:, SPIN:])

    @property
    def crashes(self) -> list[str]:
        """The contacts so far with the floor, with obstacles and between drones. A gentle touchdown is none."""
        return [str(contact) for contact in self._env.contacts if contact.kind != "geofence"]

    def step(self, velocity: Array, powered: Array) -> None:
        """One control step at these velocities, (N, 3) in m/s. The drones that are not `powered` fall."""
        self._sim.build[0, :, STRENGTH] = np.where(powered, self._strength, _UNPOWERED)
        self._engine.velocity = velocity
        obs = self._env._worlds.step(self._no_action)
        self.sensed = self.bodies._replace(position=obs["position"][0], velocity=obs["velocity"][0])

    def close(self) -> None:
        self._env.close()


class _Steered(Engine):
    """Another engine, under `velocity` in place of the environment's commands."""

    def __init__(self, engine: Engine, through_obstacles: bool) -> None:
        super().__init__(engine.sim)
        self.velocity = np.zeros(engine.sim.command.shape[1:])
        self._engine = engine
        self._through_obstacles = through_obstacles

    def advance(self, worlds: Array) -> None:
        sim = self.sim
        sim.command[0] = self.velocity
        sim.may_land[:] = True
        if self._through_obstacles:
            sim.near[0, :, NEIGHBOR_SLOTS:] = -1
        self._engine.advance(worlds)

    def close(self) -> None:
        self._engine.close()

"""The optimizers whose papers avoid obstacles by themselves."""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.optimizers.formulations import OwnPlaces, SharedPoint
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.controllers.optimizers.steering import shares_of_room, workspace
from flockopt.controllers.optimizers.voronoi import Cell, keep_in_cell
from flockopt.errors import InputError
from flockopt.kernel import kernel

_JUMP_MEMORY = 0.5  # s
_HALVING_JUMPS = 4.0  # top speeds; a place that outruns the drone by so much halves its speed


class Avoiding(Optimizer):
    """Flown bare, it keeps each drone's place inside the workspace that the sensed obstacles leave.

    The papers leave other drones to the formation. Unless the law is printed, each drone also keeps to its own half of
    the gap to them. `clearance` (m) is added to the hull, and `avoid=False` hides obstacles and drones.
    A planner or a filter takes over.
    """

    _workspace: tuple[Array, Array] | None = None

    def _common_gains(self) -> dict[str, Any]:
        return super()._common_gains() | {"avoid": True, "clearance": 0.08}

    def _check_gains(self) -> None:
        super()._check_gains()
        if self.gains["avoid"] not in (True, False):
            raise InputError(f"the gain avoid must be true or false, not {self.gains['avoid']!r}")

    @property
    def _hull(self) -> float:
        """The radius that a drone keeps free, in m."""
        return self.team.radius + self.gains["clearance"]

    @property
    def _avoids_alone(self) -> bool:
        """A task with `variables` states its own obstacles."""
        return bool(self.gains["avoid"]) and not self.filtered and isinstance(self.formulation, SharedPoint | OwnPlaces)

    def obstacle_note(self) -> str:
        if not self._avoids_alone:
            return ""
        return f"keeps to the workspace that sensed obstacles {'' if self._printed else 'and drones '}leave"

    def _sense_workspace(self, obs: Observation) -> tuple[Array, Array]:
        """The planes of this step."""
        self._workspace = workspace(obs, self._hull, self.team.dim, shares_of_room(obs, self._hull))
        return self._workspace

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        self._following = self._following._replace(straight=self._avoids_alone)
        if rows is None:
            self._cell = Cell.of(self.team, self._following.position_gain)
            self._outrunning = np.zeros(len(obs["time"]))
        else:
            self._outrunning[rows] = 0.0

    def command(self, obs: Observation) -> Array:
        before = None if self.formulation.x is None else self.formulation.places
        flying = ~self._fresh
        velocity = super().command(obs)
        if self._avoids_alone and self._workspace:
            law = self._following
            offset = self._flat(obs, "offset")
            resting = self._flat(obs, "position") + law.coasting * self._flat(obs, "velocity") - offset
            _cut_lead(*self._workspace, self.formulation.places - offset, resting, law.position_gain, velocity)
            if before is not None:
                near = flying & obs["obstacle_mask"].any(axis=1)
                velocity = self._slowed(velocity, near * np.linalg.norm(self.formulation.places - before, axis=1))
        return self._clear_of_drones(obs, velocity)

    def _clear_of_drones(self, obs: Observation, velocity: Array) -> Array:
        if self._avoids_alone and not self._printed:
            keep_in_cell(self._cell, obs["position"], obs["velocity"], Neighbors.of(obs), velocity)
        return velocity

    def _slowed(self, velocity: Array, jump: Array) -> Array:
        """Slow a drone whose place has been jumping about, most lately by `jump`.

        At a gap that is narrower than the formation no point lies in every workspace. The iterates then scatter,
        and drones that chased them at full speed would meet.
        """
        team = self.team
        excess = np.maximum(jump / (team.max_speed * team.dt) - 1, 0.0)
        self._outrunning += (excess - self._outrunning) * team.dt / _JUMP_MEMORY
        saturation = np.maximum(np.linalg.norm(velocity, axis=1) / team.max_speed, 1.0)
        return velocity / (saturation * (1 + (self._outrunning / _HALVING_JUMPS) ** 2))[:, None]


@kernel
def _cut_lead(normals: Array, limits: Array, places: Array, resting: Array, gain: float, velocity: Array) -> None:
    """Keep the follower's lead from steering a drone out of the workspace in which its place lies.

    A plane turns as the drone goes round an obstacle, so a place that slides along it seems to move into the obstacle.
    The command steers at `resting`, where the drone would stop, plus velocity / gain. A place that is itself
    beyond a plane is followed there, so whatever is avoided is avoided by the algorithm.
    """
    dim = places.shape[1]
    for i in range(len(places)):
        for k in range(normals.shape[1]):
            place = 0.0
            rest = 0.0
            closing = 0.0
            length = 0.0
            for a in range(dim):
                place += normals[i, k, a] * places[i, a]
                rest += normals[i, k, a] * resting[i, a]
                closing += normals[i, k, a] * velocity[i, a]
                length += normals[i, k, a] ** 2
            excess = closing - gain * (max(limits[i, k], place) - rest)
            if length > 0 and excess > 0:
                for a in range(dim):
                    velocity[i, a] -= excess / length * normals[i, k, a]

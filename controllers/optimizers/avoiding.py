"""The optimizers whose papers avoid obstacles by themselves."""

from typing import Any

from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.controllers.optimizers.tangent_planes import workspace
from flockopt.errors import InputError
from flockopt.kernel import kernel


class Avoiding(Optimizer):
    """Flown bare, it keeps each drone's place inside the workspace that the sensed obstacles leave.

    `clearance` (m) is added to the hull, and `avoid=False` hides the obstacles. A planner or a filter takes over.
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
        return bool(self.gains["avoid"]) and not self.filtered

    def obstacle_note(self) -> str:
        return "keeps to the workspace that sensed obstacles leave" if self._avoids_alone else ""

    def _sense_workspace(self, obs: Observation) -> tuple[Array, Array]:
        """The planes of this step."""
        self._workspace = workspace(obs, self._hull, self.team.dim)
        return self._workspace

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        self._following = self._following._replace(straight=self._avoids_alone)

    def command(self, obs: Observation) -> Array:
        velocity = super().command(obs)
        if self._avoids_alone and self._workspace and self._last_places is not None:
            law = self._following
            offset = self._flat(obs, "offset")
            resting = self._flat(obs, "position") + law.coasting * self._flat(obs, "velocity") - offset
            _cut_lead(*self._workspace, self._last_places - offset, resting, law.position_gain, velocity)
        return velocity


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

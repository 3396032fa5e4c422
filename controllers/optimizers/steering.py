"""Following a place that is itself the only thing between a drone and the obstacles."""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.motion.stopping import stopping_lag
from flockopt.controllers.optimizers.voronoi import Cell, keep_in_cell
from flockopt.kernel import kernel
from flockopt.optim.problems.local import apply
from flockopt.team import Team

_OVERHEAD = 0.95  # of a normal; from a surface that is so level there is no way out in planar flight
_DRIFT_TIME = 0.6  # s; over which a place's velocity is averaged
_FASTEST_DRIFT = 0.35  # of the top speed; a place that moves faster has jumped
_CRUISE = 0.8  # of the top speed
_LEAD_GAP = 0.05  # m; from the hull to an obstacle, into which the lead must not steer


def workspace(obs: Observation, hull: float | Array, dim: int) -> tuple[Array, Array]:
    """Sun, Xu and Ren's (52): a plane for each sensed surface point, `hull` in front of it.

    The normals (M, K, dim) and limits (M, K) bound the place less the drone's offset, and a zero normal is padding.
    Their (53) needs an obstacle's centre and radius. This is what it tends to as the radius grows.
    """
    outward = obs["obstacle_normal"].astype(float)
    sensed = obs["obstacle_mask"] > 0
    if dim == 2:
        sensed &= np.abs(outward[..., 2]) < _OVERHEAD
    normals = -outward[..., :dim] * sensed[..., None]
    here = obs["position"][:, :dim].astype(float) - obs["offset"][:, :dim]
    return normals, np.where(sensed, obs["obstacle_distance"] - hull + apply(normals, here), 1.0)


class StraightSteering:
    """Steers at the place, and feeds forward only its slow drift.

    A place that is bounded by planes which turn with the drone moves when the drone does. Its quicker derivatives would
    feed the drone's own motion back to it.
    """

    def __init__(self, team: Team, rows: int, gain: float) -> None:
        self._team = team
        self._gain = gain
        self._cell = Cell.of(team, gain)
        self._place = np.zeros((rows, team.dim))
        self.drift = np.zeros((rows, 3))

    def command(self, obs: Observation, place: Array, fresh: Array) -> Array:
        team = self._team
        dim = team.dim
        position = obs["position"][:, :dim].astype(float)
        velocity = obs["velocity"][:, :dim].astype(float)
        place = np.where(np.abs(place).sum(axis=1, keepdims=True) < 1e9, place, position)  # diverged: hover
        drift = self.drift[:, :dim]
        drift += (
            (_limited((place - self._place) / team.dt, _FASTEST_DRIFT * team.max_speed) - drift) * team.dt / _DRIFT_TIME
        )
        drift[fresh] = 0.0
        self._place = place
        coasting = team.lag + team.latency
        command = np.zeros_like(self.drift)
        wanted = drift + self._gain * (place - position + coasting * (drift - velocity))
        command[:, :dim] = _limited(wanted, _CRUISE * team.max_speed)
        keep_in_cell(self._cell, obs["position"], obs["velocity"], Neighbors.of(obs), command)
        offset = obs["offset"][:, :dim]
        resting = position + stopping_lag(team) * velocity - offset
        cut_lead(*workspace(obs, team.radius + _LEAD_GAP, dim), place - offset, resting, self._gain, command)
        return command


def _limited(vectors: Array, length: float) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / length, 1.0)


@kernel
def cut_lead(normals: Array, limits: Array, places: Array, resting: Array, gain: float, velocity: Array) -> None:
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

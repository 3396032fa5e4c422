"""Replacing each goal of `assign` that a drone reaches."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.tasks.area import area_of, roadmap_of
from flockopt.team import Team

_DRAWN = 1024  # points, of which the free and reachable ones serve as new goals
_ROOM = 0.12  # m; between a hull on a new goal and the obstacles
_APART = 0.5  # m; between a new goal and the other goals and the drones, if there is room
_STREAM = 1


class Deliveries:
    """A delivery earns the drone that makes it a reward of one second's worth of perfect tracking."""

    def __init__(self, team: Team, tolerance: float, batch: Batch) -> None:
        self._team = team
        self._tolerance = tolerance
        self._count = np.zeros(len(batch.key), int)
        self._last_time = np.zeros(len(batch.key))
        self._free: dict[int, Array] = {}
        self._generators: dict[int, np.random.Generator] = {}

    def start(self, batch: Batch) -> None:
        for w, rng in batch.generators(_STREAM):
            goals = batch.targets[w, :, :2]
            roadmap = roadmap_of(self._team, batch, w)
            low, high = area_of(self._team, batch, w)[:, :2]
            inset = self._team.radius + _ROOM
            points = rng.uniform(low + inset, np.maximum(high - inset, low + inset), (_DRAWN, 2))
            points = points[roadmap.gaps(points) > inset]
            reachable = np.isfinite(roadmap.distances(batch.start[w, :1, :2], points)[0])
            self._free[w] = np.vstack([points[reachable], goals])
            self._generators[w] = rng
        self._count[batch.worlds] = 0
        self._last_time[batch.worlds] = -np.inf

    def update(self, batch: Batch) -> None:
        worlds = batch.worlds
        dim = self._team.dim
        apart = batch.position[worlds, :, None, :dim] - batch.targets[worlds, None, :, :dim]
        reached = (np.square(apart).sum(axis=-1) < self._tolerance**2) & batch.active[worlds, :, None]
        batch.reward[worlds] = reached.any(axis=2) / self._team.dt
        for row, k in np.argwhere(reached.any(axis=1)).tolist():
            w = int(worlds[row])
            if batch.time[w]:  # a goal under a start is replaced, but is no delivery
                self._count[w] += 1
                self._last_time[w] = batch.time[w]
            batch.move_targets((w, k), np.append(self._draw(batch, w), batch.targets[w, k, 2]), np.zeros(3))

    def metrics(self, batch: Batch, w: int) -> dict[str, float | None]:
        return {"throughput": float(self._count[w] / batch.time[w]) if batch.time[w] else None}

    def kept_going(self, batch: Batch, w: int) -> bool:
        """Whether the team has delivered in the last quarter of the flight, and so has not jammed."""
        return bool(self._last_time[w] >= 0.75 * batch.time[w])

    def _draw(self, batch: Batch, w: int) -> Array:
        free = self._free[w]
        taken = np.vstack([batch.targets[w, :, :2], batch.position[w, :, :2]])
        room = np.linalg.norm(free[:, None] - taken, axis=2).min(axis=1)
        return self._generators[w].choice(free[room >= min(_APART, room.max())])

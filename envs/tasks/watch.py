"""`watch`: keep every target in some drone's sight."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.marks import line_marks
from flockopt.envs.contract.task import BatchTask
from flockopt.envs.sensing.detections import Detector
from flockopt.envs.sensing.sightings import sense_sightings
from flockopt.envs.tasks.area import area_of
from flockopt.envs.tasks.fleeing import FleeingGains, flee
from flockopt.kernel import by_address, inlined, kernel

_NEVER = -1


@by_address
class _Tally(NamedTuple):
    """Counts of steps, for each target of each world, (W, K)."""

    present: Array
    in_sight: Array
    gap: Array  # since it was last in sight
    longest_gap: Array
    found_after: Array  # from its arrival to the first sight of it


class Watch(BatchTask):
    """A target is there from the time of its first waypoint to that of its last, or for ever if it has only one."""

    problem = "watch"
    default_scenario = "hall"
    default_controller = "watch"
    defaults: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "drones": {"target_range": 1.5},
        "conditions": {"occlusion": True},
    }
    hands_out_targets = False
    has_optimum = False
    own_reward = True
    thread_safe = True
    failure = "targets out of sight"

    required_coverage: Annotated[float, Field(ge=0, le=1)] = 0.9
    """The share of target-time that must be in sight for a success."""
    flee_speed: Annotated[float, Field(ge=0, le=5)] = 0.0
    """In m/s. With more than zero, targets run from drones."""
    flee_range: Annotated[float, Field(gt=0, le=100)] = 1.0
    """In metres: how near a drone must be for that."""
    standoff: Annotated[float, Field(ge=0, le=100)] = 0.0
    """In metres: the distance to keep from a target's centre. In planar flight, heights do not count."""

    def allocate(self, batch: Batch) -> None:
        worlds, targets = batch.target_present.shape
        self.in_view = np.zeros((worlds, self.team.num_drones, targets), bool)
        self._detector = Detector(self.team.camera, worlds, self.team.num_drones) if self.team.camera else None
        self._stay = np.zeros((worlds, targets, 2))
        self._area = np.zeros((worlds, 2, 3), np.float32)
        self._tally = _Tally(*np.zeros((len(_Tally._fields), worlds, targets), np.int64))

    def start_batch(self, batch: Batch) -> None:
        for w in batch.worlds.tolist():
            first, last = batch.target_times(w).T
            self._stay[w] = np.column_stack([first - 1e-6, np.where(last > first, last + 1e-6, np.inf)])
            self._area[w] = area_of(self.team, batch, w)
        _mark_present(self._stay, batch.time, batch.target_present, batch.worlds)
        for counts in self._tally:
            counts[batch.worlds] = 0
        self._tally.found_after[batch.worlds] = _NEVER
        batch.target_paths[batch.worlds] = batch.targets[batch.worlds]

    def move_batch(self, batch: Batch) -> None:
        if self.flee_speed:
            flee(FleeingGains(self.flee_speed, self.flee_range), batch)

    def update_batch(self, batch: Batch) -> None:
        worlds = batch.worlds
        time = batch.time
        _mark_present(self._stay, time, batch.target_present, worlds)
        _tell_area(self._area, batch.obs["area_low"], batch.obs["area_high"], worlds)
        sense = self._detector.sense if self._detector else sense_sightings
        sense(batch, self.in_view)
        _score(self.in_view, batch.target_present, time, self._tally, batch.coverage, batch.reward, worlds)

    def batch_metrics(self, batch: Batch) -> Mapping[str, Array]:
        if not self.standoff:
            return {}
        apart = batch.position[:, :, None, : self.team.dim] - batch.targets[:, None, :, : self.team.dim]
        inside = ((np.square(apart).sum(axis=3) < self.standoff**2) & batch.target_present[:, None]).any(axis=2)
        return {"inside_standoff": (inside & batch.active).sum(axis=1) / np.maximum(batch.active.sum(axis=1), 1)}

    def world_final_metrics(self, batch: Batch, w: int) -> Mapping[str, float | None]:
        tally = self._tally
        dt = self.team.dt
        waits = tally.found_after[w, tally.present[w] > 0]
        return {
            "coverage": self._coverage(w),
            "longest_gap": float(tally.longest_gap[w].max()) * dt,
            "found": float(np.mean(waits != _NEVER)) if len(waits) else 1.0,
            "time_to_find": None if _NEVER in waits else float(waits.max(initial=0)) * dt,
        }

    def world_success(self, batch: Batch, w: int) -> bool:
        return self._coverage(w) >= self.required_coverage

    def world_marks(self, batch: Batch, w: int) -> Array:
        drones, targets = np.nonzero(self.in_view[w])
        lines = line_marks(batch.position[w, drones], batch.targets[w, targets, :3], drones)
        return np.concatenate([lines, self._detector.marks(batch, w)]) if self._detector else lines

    def _coverage(self, w: int) -> float:
        """The share of target-time in sight. Where targets come and go, it is not the mean of the steps' shares."""
        present = int(self._tally.present[w].sum())
        return int(self._tally.in_sight[w].sum()) / present if present else 1.0


@kernel
def _mark_present(stay: Array, time: Array, present: Array, worlds: Array) -> None:
    for w in worlds:
        for k in range(present.shape[1]):
            present[w, k] = stay[w, k, 0] <= time[w] <= stay[w, k, 1]


@kernel
def _tell_area(area: Array, low: Array, high: Array, worlds: Array) -> None:
    for w in worlds:
        for i in range(low.shape[1]):
            for axis in range(3):
                low[w, i, axis] = area[w, 0, axis]
                high[w, i, axis] = area[w, 1, axis]


@inlined
def _count(tally: _Tally, w: int, k: int, in_sight: bool) -> None:
    if in_sight and tally.found_after[w, k] == _NEVER:
        tally.found_after[w, k] = tally.present[w, k]
    tally.present[w, k] += 1
    tally.in_sight[w, k] += in_sight
    tally.gap[w, k] = 0 if in_sight else tally.gap[w, k] + 1
    tally.longest_gap[w, k] = max(tally.longest_gap[w, k], tally.gap[w, k])


@kernel
def _score(
    in_view: Array, present: Array, time: Array, tally: _Tally, coverage: Array, reward: Array, worlds: Array
) -> None:
    """The drones that see a target share its reward, so that the team's mean reward is the coverage."""
    size, targets = in_view.shape[1:]
    for w in worlds:
        there = seen = 0
        reward[w, :] = 0.0
        for k in range(targets):
            if not present[w, k]:
                continue
            viewers = 0
            for i in range(size):
                viewers += in_view[w, i, k]
            for i in range(size):
                reward[w, i] += in_view[w, i, k] / max(viewers, 1)
            there += 1
            seen += viewers > 0
            if time[w] > 0:
                _count(tally, w, k, viewers > 0)
        coverage[w] = seen / there if there else 1.0
        for i in range(size):
            reward[w, i] *= size / max(there, 1)

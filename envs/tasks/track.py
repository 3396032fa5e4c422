"""`track`: min sum |y - T_i|^2 over one shared point y. Drone i flies at y plus its offset.

`[sensor]` gives each drone's term a matrix of weights, and `[constraints]` bounds y.
"""

import math
from functools import cached_property

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.task import BatchTask
from flockopt.kernel import ZERO, add, kernel, load, store, uniform
from flockopt.observation import BOUND, Keys, objective_keys
from flockopt.optim.problems.closed_forms import track_places
from flockopt.optim.problems.quadratic import QuadraticLocal, team_optimum

_FADE_RATE = 0.4  # rad/s
_SENSOR_TICK = -7  # the tick at which the sensors' phases are drawn; noise uses ticks of zero or more


class Track(BatchTask):
    """The team flies in formation round the centre of its targets."""

    problem = "consensus"
    default_controller = "barrier"
    scenario_keys = ("sensor", "constraints")
    failure = "target lost"
    thread_safe = True

    @cached_property
    def _fences(self) -> Array:
        """Heading, turn and distance of each drone's fences, (3, N, slots). A distance of zero marks padding."""
        constraints = self.scenario.constraints
        size = self.scenario.num_drones
        fences, owners = (constraints.fences, constraints.owners(size)) if constraints else ((), [])
        table = np.zeros((3, size, np.bincount(owners, minlength=1).max() if owners else 0))
        filled = np.zeros(size, int)
        for fence, drone in zip(fences, owners, strict=True):
            table[:, drone, filled[drone]] = fence.heading, fence.turn, fence.distance
            filled[drone] += 1
        return table

    def keys(self) -> Keys:
        return objective_keys(bool(self.scenario.sensor), self._fences.shape[2], self.team.rail)

    def update_batch(self, batch: Batch) -> None:
        obs = batch.obs
        worlds = batch.worlds
        _update(batch.target_center, batch.has_target, batch.offset, batch.targets, batch.places, worlds)
        if sensor := self.scenario.sensor:
            gains = (sensor.bearing, sensor.range, sensor.turn, sensor.fade)
            key = batch.key if sensor.seed is None else np.full_like(batch.key, sensor.seed)
            _weigh(key, batch.time, *gains, obs["target_weight"], worlds)
        if self.scenario.constraints:
            self._bound(batch)
        if len(worlds) and (sensor or self.scenario.constraints):
            self._place(batch)

    def world_success(self, batch: Batch, w: int) -> bool:
        """With a `target_range` the optimum is that of the targets in sight, so none may be out of sight."""
        all_in_sight = batch.coverage[w] == 1 or not self.scenario.drones.target_range
        return bool(all_in_sight) and super().world_success(batch, w)

    def _bound(self, batch: Batch) -> None:
        obs = batch.obs
        worlds = batch.worlds
        time = batch.time[worlds]
        anchor = batch.guide[worlds, :3]
        constraints = self.scenario.constraints
        (heading, turn, distance) = self._fences
        if "fence_normal" in obs:
            normals = _unit(heading + turn * time[:, None, None]) * (distance > 0)[..., None]
            limits = np.einsum("wnfa,wa->wnf", normals, anchor) + np.where(distance > 0, distance, 1.0)
            obs["fence_normal"][worlds] = normals
            obs["fence_limit"][worlds] = limits.clip(-BOUND, BOUND)
        if constraints and constraints.rail is not None:
            normal = _unit(constraints.rail + math.pi / 2 + constraints.turn * time)
            obs["rail_normal"][worlds] = normal[:, None]
            obs["rail_level"][worlds] = np.sum(normal * anchor, axis=1).clip(-BOUND, BOUND)[:, None]

    def _place(self, batch: Batch) -> None:
        """Replace the plain mean by the weighted, constrained optimum."""
        obs = batch.obs
        worlds = batch.worlds
        dim = self.team.dim
        offset = batch.offset[worlds]
        counted = batch.has_target[worlds]
        blind = counted.sum(axis=1, keepdims=True) == 0
        goal = np.where(blind[..., None], batch.places[worlds] - offset, batch.target_center[worlds])[..., :dim]
        rows = {name: obs[name][worlds].reshape(-1, *key.shape) for name, key in self.keys().items()}
        local = QuadraticLocal.observed(rows, np.zeros(counted.size), 1.0, goal.reshape(-1, dim))
        center = team_optimum(local, counted | blind, batch.active[worlds])
        batch.places[worlds, :, :dim] = center[:, None] + offset[..., :dim]


def _unit(angle: Array) -> Array:
    return np.stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)], axis=-1)


@kernel
def _update(goal: Array, counted: Array, offsets: Array, targets: Array, all_places: Array, worlds: Array) -> None:
    for w in worlds:
        offset = offsets[w]
        places = all_places[w]
        if not track_places(goal[w], counted[w], offset, places):
            center = ZERO  # nobody senses a target: measure against all of them
            for target in targets[w]:
                center = add(center, load(target), 1 / targets.shape[1])
            for i in range(len(places)):
                store(places[i], add(center, load(offset[i])))


@kernel
def _weigh(
    key: Array, times: Array, across: float, along: float, turn: float, fade: float, weight: Array, worlds: Array
) -> None:
    """Each sensor looks along a level axis of its own, which turns, and its strength swells and fades."""
    for w in worlds:
        time = times[w]
        for i in range(weight.shape[1]):
            pace = 2 * uniform(key[w], _SENSOR_TICK, i, 0) - 1
            angle = math.tau * uniform(key[w], _SENSOR_TICK, i, 1) + turn * time * (pace + math.copysign(0.5, pace))
            strength = 1 + fade * math.sin(_FADE_RATE * time + math.tau * uniform(key[w], _SENSOR_TICK, i, 2))
            axis = (math.cos(angle), math.sin(angle), 0.0)
            for a in range(3):
                for b in range(3):
                    weight[w, i, a, b] = strength * (across * (a == b) + (along - across) * (axis[a] * axis[b]))

"""`track`: min sum |y - T_i|^2 over one shared point y. Drone i flies at y plus its offset.

`[sensor]` gives each drone's term a matrix of weights, and `[constraints]` bounds y.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.envs.records import BOUND, CONTROL_DT, EpisodeState, SimState
from flockopt.envs.tasks.task import Task
from flockopt.kernel import ZERO, add, kernel, load, store, uniform
from flockopt.optim.problems.closed_forms import track_places
from flockopt.optim.problems.quadratic import QuadraticLocal, team_optimum

if TYPE_CHECKING:
    from flockopt.envs.scenarios.schema import Settings

_FADE_RATE = 0.4  # rad/s
_SENSOR_TICK = -7  # the tick at which the sensors' phases are drawn; noise uses ticks of zero or more


class Track(Task):
    default_scenario, default_controller = "open", "barrier"
    own_settings = ("sensor", "constraints")
    in_formation = True

    def __init__(self, scenario: "Settings") -> None:
        super().__init__(scenario)
        constraints, size = scenario.constraints, scenario.num_drones
        fences, owners = (constraints.fences, constraints.owners(size)) if constraints else ((), [])
        # Heading, turn and distance of each drone's fences. A distance of zero marks padding.
        self._fences = np.zeros((3, size, np.bincount(owners, minlength=1).max() if owners else 0))
        filled = np.zeros(size, int)
        for fence, drone in zip(fences, owners, strict=True):
            self._fences[:, drone, filled[drone]] = fence.heading, fence.turn, fence.distance
            filled[drone] += 1

    def keys(self, link_slots: int) -> dict[str, tuple[int, ...]]:
        keys: dict[str, tuple[int, ...]] = {"target_weight": (3, 3)} if self.scenario.sensor else {}
        if count := self._fences.shape[2]:
            keys |= {"fence_normal": (count, 3), "fence_limit": (count,)}
        if self.scenario.constraints and self.scenario.constraints.rail is not None:
            keys |= {"rail_normal": (3,), "rail_level": ()}
        return keys

    def update(self, sim: SimState, episode: EpisodeState, obs: Observation, worlds: Array) -> None:
        _update(episode, worlds)
        if sensor := self.scenario.sensor:
            gains = (sensor.bearing, sensor.range, sensor.turn, sensor.fade)
            key = sim.key if sensor.seed is None else np.full_like(sim.key, sensor.seed)
            _weigh(key, sim.step, *gains, obs["target_weight"], worlds)
        if self.scenario.constraints:
            self._bound(sim.step[worlds] * CONTROL_DT, episode.guide[worlds, :3], obs, worlds)
        if len(worlds) and (sensor or self.scenario.constraints):
            self._place(episode, obs, worlds)

    def _bound(self, time: Array, anchor: Array, obs: Observation, worlds: Array) -> None:
        constraints, (heading, turn, distance) = self.scenario.constraints, self._fences
        if "fence_normal" in obs:
            normals = _unit(heading + turn * time[:, None, None]) * (distance > 0)[..., None]
            limits = np.einsum("wnfa,wa->wnf", normals, anchor) + np.where(distance > 0, distance, 1.0)
            obs["fence_normal"][worlds], obs["fence_limit"][worlds] = normals, limits.clip(-BOUND, BOUND)
        if constraints and constraints.rail is not None:
            normal = _unit(constraints.rail + math.pi / 2 + constraints.turn * time)
            obs["rail_normal"][worlds] = normal[:, None]
            obs["rail_level"][worlds] = np.sum(normal * anchor, axis=1).clip(-BOUND, BOUND)[:, None]

    def _place(self, episode: EpisodeState, obs: Observation, worlds: Array) -> None:
        """Replace the plain mean by the weighted, constrained optimum."""
        dim, offset, counted = 2 if self.scenario.planar else 3, episode.offset[worlds], episode.counted[worlds]
        blind = counted.sum(axis=1, keepdims=True) == 0
        goal = np.where(blind[..., None], episode.places[worlds] - offset, episode.goal[worlds])[..., :dim]
        rows = {key: obs[key][worlds].reshape(-1, *shape) for key, shape in self.keys(0).items()}
        local = QuadraticLocal.observed(rows, np.zeros(counted.size), 1.0, goal.reshape(-1, dim))
        center = team_optimum(local, counted | blind, episode.active[worlds])
        episode.places[worlds, :, :dim] = center[:, None] + offset[..., :dim]


def _unit(angle: Array) -> Array:
    return np.stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)], axis=-1)


@kernel
def _update(episode: EpisodeState, worlds: Array) -> None:
    for w in worlds:
        offset, places = episode.offset[w], episode.places[w]
        if not track_places(episode.goal[w], episode.counted[w], offset, places):
            center = ZERO  # nobody senses a target: measure against all of them
            for target in episode.target[w]:
                center = add(center, load(target), 1 / episode.target.shape[1])
            for i in range(len(places)):
                store(places[i], add(center, load(offset[i])))


@kernel
def _weigh(
    key: Array, step: Array, across: float, along: float, turn: float, fade: float, weight: Array, worlds: Array
) -> None:
    """Each sensor looks along a level axis of its own, which turns, and its strength swells and fades."""
    for w in worlds:
        time = step[w] * CONTROL_DT
        for i in range(weight.shape[1]):
            pace = 2 * uniform(key[w], _SENSOR_TICK, i, 0) - 1
            angle = math.tau * uniform(key[w], _SENSOR_TICK, i, 1) + turn * time * (pace + math.copysign(0.5, pace))
            strength = 1 + fade * math.sin(_FADE_RATE * time + math.tau * uniform(key[w], _SENSOR_TICK, i, 2))
            axis = (math.cos(angle), math.sin(angle), 0.0)
            for a in range(3):
                for b in range(3):
                    weight[w, i, a, b] = strength * (across * (a == b) + (along - across) * (axis[a] * axis[b]))

"""In `watch` and `assign` no target is a drone's own. It is shown a few, of those that it knows."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.learned.layout import CANDIDATES
from flockopt.team import Team

_OCCUPYING = 0.3  # m; a drone that is so near to a goal has taken it
_SURE_SIGHT = 0.7  # of the sensing range; from nearer, a drone on the goal would be sensed
_RECALL = 4.0  # s; for which a target that has gone out of sight is remembered
_LAST = 1e3  # m; added to the distance of a target that is taken


class Shown(NamedTuple):
    """The nearest targets that are not taken, and then the nearest that are."""

    way: Array  # (M, CANDIDATES, 3); zero where there is none
    drift: Array  # (M, 3) the first one's velocity, if that is observed
    numbers: Array  # (M, 2 CANDIDATES): how fresh each is, from 1 to 0 for none, and then whether it is taken


class Candidates:
    """What each of `rows` drones remembers of each target."""

    def __init__(self, team: Team, rows: int) -> None:
        self._team = team
        shape = (rows, max(team.num_targets, CANDIDATES))
        self._position = np.zeros((*shape, 3))
        self._velocity = np.zeros((*shape, 3))
        self._freshness = np.zeros(shape)
        self._taken = np.zeros(shape, bool)

    def restart(self, rows: Array) -> None:
        self._freshness[rows] = 0.0
        self._taken[rows] = False

    def update(self, obs: Observation, due: Array, elapsed: float) -> None:
        """Take in what the rows that are `due` sense, `elapsed` seconds after they last did."""
        watching = self._team.problem == "watch"
        name = "sighting" if watching else "goal"
        seen = (obs[f"{name}_mask"] > 0) & due[:, None]
        count = seen.shape[1]
        self._freshness[due] = np.maximum(self._freshness[due] - elapsed / _RECALL, 0.0)
        self._freshness[:, :count][seen] = 1.0
        self._position[:, :count][seen] = obs[f"{name}_position"][seen]
        own = self._distances(obs["position"][:, None])[:, 0]
        others = np.where(obs["neighbor_mask"][..., None], self._distances(obs["neighbor_position"]), np.inf).min(
            axis=1
        )
        if watching:
            taken = others < own
        else:
            self._velocity[:, :count][seen] = obs["goal_velocity"][seen]
            out_of_sight = own > _SURE_SIGHT * self._team.sensing_range
            taken = (others < np.minimum(own, _OCCUPYING)) | (self._taken & out_of_sight)
        self._taken[due] = taken[due]

    def shown(self, obs: Observation) -> Shown:
        known = self._freshness > 0
        rank = self._distances(obs["position"][:, None])[:, 0] + _LAST * self._taken
        order = np.argsort(np.where(known, rank, np.inf), axis=1, kind="stable")[:, :CANDIDATES]
        chosen = (np.arange(len(order))[:, None], order)
        there = known[chosen]
        way = (self._position[chosen] - obs["position"][:, None]) * there[..., None]
        drift = self._velocity[chosen][:, 0] * there[:, :1]
        return Shown(way, drift, np.hstack([self._freshness[chosen], self._taken[chosen] & there]))

    def _distances(self, points: Array) -> Array:
        """From each of a row's P points to each target, (M, P, K)."""
        axes = range(self._team.dim)
        return np.sqrt(sum((points[:, :, None, axis] - self._position[:, None, :, axis]) ** 2 for axis in axes))

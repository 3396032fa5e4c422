"""In `watch` and `assign` no target is a drone's own. It is shown a few, of those that it knows."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.learned.layout import CANDIDATES
from flockopt.team import Team

_OCCUPYING = 0.3  # m; a drone that is so near to a goal has taken it
_SURE_SIGHT = 0.7  # of the sensing range; from nearer, a drone on the goal would be sensed
_RECALL = 4.0  # s; for which a target that has gone out of sight is remembered
_FREE, _SPOKEN_FOR, _TAKEN = range(3)
_LAST = 1e3  # m; added to a target's distance for each of those steps


class Shown(NamedTuple):
    """The nearest targets that are free, and then the nearest that other drones seem to have."""

    way: Array  # (M, CANDIDATES, 3); zero where there is none
    drift: Array  # (M, CANDIDATES, 3) their velocities, if those are observed
    numbers: Array  # (M, 2 CANDIDATES): how fresh each is, from 1 to 0 for none, and then how surely it is taken


class Candidates:
    """What each of `rows` drones remembers of each target."""

    def __init__(self, team: Team, rows: int) -> None:
        self._team = team
        shape = (rows, max(team.num_targets, CANDIDATES))
        self._position = np.zeros((*shape, 3))
        self._velocity = np.zeros((*shape, 3))
        self._freshness = np.zeros(shape)
        self._taken = np.zeros(shape, int)

    def restart(self, rows: Array) -> None:
        self._freshness[rows] = 0.0
        self._taken[rows] = _FREE

    def update(self, obs: Observation, due: Array, elapsed: float, relayed: tuple[Array, Array] | None = None) -> None:
        """Take in what the rows that are `due` sense, `elapsed` seconds after they last did.

        `relayed` gives the whole team's positions and their mask, in place of those of the drones that are sensed.
        """
        watching = self._team.problem == "watch"
        name = "sighting" if watching else "goal"
        seen = (obs[f"{name}_mask"] > 0) & due[:, None]
        count = seen.shape[1]
        self._freshness[due] = np.maximum(self._freshness[due] - elapsed / _RECALL, 0.0)
        self._freshness[:, :count][seen] = 1.0
        self._position[:, :count][seen] = obs[f"{name}_position"][seen]
        own = self._distances(obs["position"][:, None])[:, 0]
        positions, mask = relayed or (obs["neighbor_position"], obs["neighbor_mask"])
        others = np.where(mask[..., None], self._distances(positions), np.inf)
        if relayed:  # nothing need be remembered
            self._taken[due] = _FREE
        if watching:
            self._taken[due] = _TAKEN * (others.min(axis=1) < own)[due]
        else:
            self._velocity[:, :count][seen] = obs["goal_velocity"][seen]
            self._taken[due] = self._goals_taken(own, others)[due]

    def _goals_taken(self, own: Array, others: Array) -> Array:
        """What the drone's distances to the goals, (M, K), and those of the drones that it senses, (M, P, K), tell."""
        taken = np.where(own > _SURE_SIGHT * self._team.sensing_range, self._taken, _FREE)
        taken[others.min(axis=1) < np.minimum(own, _OCCUPYING)] = _TAKEN
        distances = np.concatenate([own[:, None], others], axis=1)
        distances = np.where(((taken == _TAKEN) | (self._freshness == 0))[:, None], np.inf, distances)
        distances[:, 1:][others.min(axis=2) < _OCCUPYING] = np.inf
        return np.maximum(taken, _SPOKEN_FOR * _chosen_before_first(distances))

    def shown(self, obs: Observation) -> Shown:
        known = self._freshness > 0
        rank = self._distances(obs["position"][:, None])[:, 0] + _LAST * self._taken
        order = np.argsort(np.where(known, rank, np.inf), axis=1, kind="stable")[:, :CANDIDATES]
        chosen = (np.arange(len(order))[:, None], order)
        there = known[chosen]
        way = (self._position[chosen] - obs["position"][:, None]) * there[..., None]
        drift = self._velocity[chosen] * there[..., None]
        return Shown(way, drift, np.hstack([self._freshness[chosen], self._taken[chosen] * there / _TAKEN]))

    def clues(self, obs: Observation, shown: Shown, relayed: tuple[Array, Array] | None) -> Array:
        """For picking among them: how far and how straight ahead each is, and how near to it another drone is heard of.

        Those are the `relayed` ones, or else the graph neighbours.
        """
        positions, mask = relayed or (obs["link_position"], obs["link_mask"])
        dim = self._team.dim
        way = shown.way[..., :dim]
        own = np.linalg.norm(way, axis=2)
        to_links = (positions[..., :dim] - obs["position"][:, None, :dim])[:, None]
        linked = np.linalg.norm(way[:, :, None] - to_links, axis=3)
        linked = np.where(mask[:, None] > 0, linked, np.inf).min(axis=2, initial=np.inf)
        ahead = np.einsum("mka,ma->mk", way, obs["velocity"][:, :dim]) / (own + _OCCUPYING)
        return np.hstack(
            [np.tanh(own / 4), ahead, np.tanh(own - linked), np.exp(-linked), np.exp(-linked / _OCCUPYING)]
        )

    def _distances(self, points: Array) -> Array:
        """From each of a row's P points to each target, (M, P, K)."""
        axes = range(self._team.dim)
        return np.sqrt(sum((points[:, :, None, axis] - self._position[:, None, :, axis]) ** 2 for axis in axes))


def _chosen_before_first(distances: Array) -> Array:
    """The goals, (M, K), that a greedy matching on `distances`, (M, P, K), gives to others before the first drone."""
    rows = np.arange(len(distances))
    chosen = np.zeros(distances.shape[::2], bool)
    while len(rows):
        drone, goal = np.divmod(distances[rows].reshape(len(rows), -1).argmin(axis=1), distances.shape[2])
        rows, drone, goal = (part[drone > 0] for part in (rows, drone, goal))
        chosen[rows, goal] = True
        distances[rows, drone] = distances[rows, :, goal] = np.inf
    return chosen

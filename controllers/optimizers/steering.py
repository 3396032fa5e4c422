"""Following a place that is itself the only thing between a drone and the obstacles."""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.obstacles import Obstacles, sighted
from flockopt.controllers.motion.stopping import stopping_lag
from flockopt.controllers.optimizers.voronoi import Cell
from flockopt.kernel import kernel, load
from flockopt.optim.problems.active_set import nearest_behind
from flockopt.optim.problems.local import apply
from flockopt.team import Team

OVERHEAD = 0.95  # of a normal; from a surface that is so level there is no way out in planar flight
_DRIFT_TIME = 0.6  # s; over which a place's velocity is averaged
_FASTEST_DRIFT = 0.35  # of the top speed; a place that moves faster has jumped
_TRUST = 0.7  # of the speed at which the drone ahead makes way
_CRUISE = 0.7  # of the top speed
_BLOCKED = 0.3  # of the speed at which a drone wants to close on its place; with less it is blocked
_DETOUR_RATE = 2.0  # rad/s
_WIDEST_DETOUR = 2.0  # rad
_LEAD_GAP = 0.05  # m; from the hull to an obstacle, into which the lead must not steer


def workspace(obs: Observation, hull: float | Array, dim: int, shares: Array | float = 1.0) -> tuple[Array, Array]:
    """Sun, Xu and Ren's (52): a plane for each sensed surface point, `hull` in front of it.

    The normals (M, K, dim) and limits (M, K) bound the place less the drone's offset, and a zero normal is padding.
    A drone may use its `shares` of the room up to each plane.
    """
    outward = obs["obstacle_normal"].astype(float)
    sensed = obs["obstacle_mask"] > 0
    if dim == 2:
        sensed &= np.abs(outward[..., 2]) < OVERHEAD
    normals = -outward[..., :dim] * sensed[..., None]
    here = obs["position"][:, :dim].astype(float) - obs["offset"][:, :dim]
    return normals, np.where(sensed, shares * (obs["obstacle_distance"] - hull) + apply(normals, here), 1.0)


def shares_of_room(obs: Observation, hull: float) -> Array:
    """Their (53), which divides the room before a round obstacle, (M, K). Before a flat one the drone has it all."""
    shares = np.ones(obs["obstacle_mask"].shape)
    _share_room(Obstacles.of(obs), obs["position"], hull, shares)
    return shares


@kernel
def _share_room(obstacles: Obstacles, positions: Array, hull: float, shares: Array) -> None:
    for i in range(len(shares)):
        for k in range(shares.shape[1]):
            radius = sighted(obstacles, i, k, load(positions[i]), 0.0).radius if obstacles.mask[i, k] else 0.0
            if radius > 0:
                gap = obstacles.distance[i, k]
                shares[i, k] = 1 - (gap + hull) / (2 * max(gap + radius, 1e-9))


class StraightSteering:
    """Steers at the place, and feeds forward only its slow drift.

    A place that is bounded by planes which turn with the drone moves when the drone does. Its quicker derivatives would
    feed the drone's own motion back to it. A drone that others block turns right, the usual way out of a deadlock
    between buffered Voronoi cells.
    """

    def __init__(self, team: Team, rows: int, gain: float) -> None:
        self._team = team
        self._gain = gain
        self._lag = stopping_lag(team)
        self._spacing = Cell.of(team, gain).spacing
        self._place = np.zeros((rows, team.dim))
        self._detour = np.zeros(rows)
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
        drift[fresh] = self._detour[fresh] = 0.0
        self._place = place
        coasting = team.lag + team.latency
        command = np.zeros_like(self.drift)
        cruise = _CRUISE * team.max_speed
        closing = self._gain * (place - position + coasting * (drift - velocity))
        cell = self._drone_limits(obs, velocity)
        straight = _limited(drift + closing, cruise)
        is_far = np.linalg.norm(place - position, axis=1) > self._spacing
        self._turn_aside(straight - drift, nearest_behind(*cell, straight) - drift, is_far)
        sides = (self._obstacle_limits(obs, place, position, velocity), cell)
        normals, limits = (np.hstack(both) for both in zip(*sides, strict=True))
        command[:, :dim] = nearest_behind(normals, limits, _limited(drift + _turned(closing, -self._detour), cruise))
        return command

    def _turn_aside(self, wanted: Array, allowed: Array, is_far: Array) -> None:
        """Widen the detour of each drone whose cell lets it make little way, and narrow those of the others."""
        is_blocked = is_far & (np.sum(allowed * wanted, axis=1) < _BLOCKED * np.sum(wanted**2, axis=1))
        change = np.where(is_blocked, _DETOUR_RATE, -_DETOUR_RATE) * self._team.dt
        self._detour = np.clip(self._detour + change, 0.0, _WIDEST_DETOUR)

    def _obstacle_limits(self, obs: Observation, place: Array, position: Array, velocity: Array) -> tuple[Array, Array]:
        """Planes on the command that keep the drone from overshooting its place towards a surface.

        A place that is itself beyond a surface is followed there, so whatever is avoided is avoided by the algorithm.
        """
        offset = obs["offset"][:, : self._team.dim]
        normals, limits = workspace(obs, self._team.radius + _LEAD_GAP, self._team.dim)
        farthest = np.maximum(limits, apply(normals, place - offset))
        return normals, self._gain * (farthest - apply(normals, position + self._lag * velocity - offset))

    def _drone_limits(self, obs: Observation, velocity: Array) -> tuple[Array, Array]:
        """Planes on the command that keep the drone in its buffered Voronoi cell, whose faces move with the drones."""
        dim = self._team.dim
        apart = obs["neighbor_position"] - obs["position"][:, None].astype(float)
        toward = apart[..., :dim] * obs["neighbor_mask"][..., None]
        toward /= np.linalg.norm(toward, axis=2, keepdims=True) + 1e-9
        own = apply(toward, velocity)
        face = (own + np.sum(toward * obs["neighbor_velocity"][..., :dim], axis=2)) / 2
        room = (np.linalg.norm(apart, axis=2) - self._spacing) / 2 - self._lag * (own - face)
        return toward, np.minimum(face, _TRUST * face) + self._gain * room


def _turned(vectors: Array, angles: Array) -> Array:
    """Turned to the left, about the vertical."""
    cos, sin = np.cos(angles), np.sin(angles)
    x, y = vectors[:, 0], vectors[:, 1]
    return np.column_stack([cos * x - sin * y, sin * x + cos * y, vectors[:, 2:]])


def _limited(vectors: Array, length: float) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / length, 1.0)

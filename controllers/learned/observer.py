"""The compact observation: one drone's row of the observation, in that drone's own frame of reference."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.candidates import Candidates
from flockopt.controllers.learned.hazards import Hazard, Space, boundary_hazard, drone_hazard, obstacle_hazard
from flockopt.controllers.learned.layout import CANDIDATES, HAZARD_SIZE, HAZARDS, RowLayout
from flockopt.controllers.learned.teammates import Teammates
from flockopt.controllers.motion.following import message_age
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.kernel import Vec, by_address, dot, inlined, kernel, limit, load, scale, store, sub
from flockopt.team import FLOOR_LEVEL, Team

_LONGEST = 2.5  # every vector but `position` is cut to this length
_NEAR = 0.4  # m; `near_way` has length 1 from here on
_POSITION_UNIT = 2.0  # m
_DISAGREEMENT_UNIT = 0.5  # m
_INTEGRAL_RATE = 3.0  # 1/s
_WINDUP = 0.25  # m; a link that disagrees by more is gathering or on a detour, and is not integrated
_INTEGRAL_TIME = 60.0  # s; over which the integral fades, so that one-sided errors on bad links do not pile up
_BEND_TIME = 2.0  # s; `bend` is the change of `drift` in this time
_JUMP = 2.0  # a second; a faster change is that of another target or link
_CLOSE = 0.15  # m; the gap over which a hazard's closeness falls to 1 / e
_STOPPING = 0.35  # s
_WAY, _VELOCITY, _DRIFT = 0, 2, 3  # among `Layout.vectors`


@by_address
class _Drones(NamedTuple):
    position: Array  # (M, 3)
    vectors: Array  # (M, V, 3) on the world's axes
    longest: Array  # (V,)
    heading: Array  # (M, 2) the frame's x axis
    gaps: Array  # (HAZARDS,) scratch
    turns: bool
    reach: float


class _Rate:
    """How fast a vector of each row changes, from one decision to the next."""

    def __init__(self, rows: int, period: float) -> None:
        self._period = period
        self._last = np.full((rows, 3), np.inf)
        self._rate = np.zeros((rows, 3))

    def restart(self, rows: Array) -> None:
        self._last[rows] = np.inf

    def update(self, value: Array, due: Array) -> Array:
        rate = (value - self._last) / self._period
        self._last[due] = value[due]
        self._rate[due] = np.where(np.linalg.norm(rate, axis=1, keepdims=True) < _JUMP, rate, 0.0)[due]
        return self._rate


class Observer:
    """Makes the compact observations of the drones in `obs`, and turns their actions back to the world's axes.

    `channel` carries the teammates' positions, where the layout has them.
    """

    def __init__(self, channel: Channel, layout: RowLayout, obs: Observation) -> None:
        team = channel.team
        rows = len(obs["time"])
        self._teammates = Teammates(channel, layout.period, obs) if layout.relays else None
        self._team = team
        self._layout = layout
        self._beacon_age = 0.0
        if layout.predicts and not team.silent:
            self._beacon_age = message_age(team) + (team.beacon_period - 1) * team.dt / 2
        self._space = Space.of(team)
        self._integral = np.zeros((rows, 3))
        self._drift_rate = _Rate(rows, layout.period)
        self._links_target_rate = _Rate(rows, layout.period)
        self._candidates = Candidates(team, rows) if layout.has_candidates else None
        self.reads_links = layout.links and (layout.problem != "coupled" or team.cohesion > 0)
        lengths = {"near_way": 1.0, "position": math.inf}
        self._drones = _Drones(
            position=np.zeros((rows, 3)),
            vectors=np.zeros((rows, len(layout.vectors), 3)),
            longest=np.array([lengths.get(name, _LONGEST) for name in layout.vectors]),
            heading=np.zeros((rows, 2)),
            gaps=np.zeros(HAZARDS),
            turns=not layout.world_axes,
            reach=float(layout.reach),
        )

    def restart(self, rows: Array) -> None:
        """Forget the episodes of the marked rows."""
        self._integral[rows] = 0.0
        self._drift_rate.restart(rows)
        self._links_target_rate.restart(rows)
        if self._candidates:
            self._candidates.restart(rows)
        if self._teammates:
            self._teammates.restart(rows)

    def observe(self, obs: Observation, due: Array) -> Array:
        """Each row up to its hazards."""
        layout = self._layout
        drones = self._drones
        vectors, numbers = self._targets(obs, due)
        vectors["near_way"] = vectors["way"] / _NEAR
        vectors["velocity"] = obs["velocity"]
        center = (obs["area_low"] + obs["area_high"]) / 2 if layout.problem == "watch" else 0.0
        vectors["position"] = (obs["position"] - center) / _POSITION_UNIT
        if self.reads_links:
            vectors |= self._links(obs, due)
        drones.position[:] = obs["position"]
        for k, name in enumerate(layout.vectors):
            drones.vectors[:, k] = vectors.get(name, 0.0)
        drones.vectors[..., self._team.dim :] = 0.0
        rows = np.zeros((len(due), layout.indices["hazards"].stop), np.float32)
        keys = [np.arcsinh(obs[name].reshape(len(due), -1), dtype=np.float32) for name, _ in layout.keys]
        rows[:, 3 * len(layout.vectors) : layout.own_size] = np.hstack([numbers, *keys])
        _describe(self._space, drones, Neighbors.of(obs), Obstacles.of(obs), rows)
        return rows

    def to_world(self, vectors: Array) -> Array:
        """(M, ..., 3), from the frames of the last observation."""
        x, y, z = vectors.T
        cos, sin = self._drones.heading.T.astype(vectors.dtype)
        return np.stack([cos * x - sin * y, sin * x + cos * y, z]).T

    def to_frame(self, vectors: Array) -> Array:
        """(M, K, 3), into the frames of the last observation."""
        if not self._drones.turns:
            return vectors
        x, y, z = np.moveaxis(vectors, -1, 0)
        cos, sin = self._drones.heading.T[..., None]
        return np.dstack([cos * x + sin * y, cos * y - sin * x, z])

    def aim(self) -> tuple[Array, Array]:
        """Where each drone's `way` led in the last observation, and that place's velocity."""
        drones = self._drones
        return drones.position + drones.vectors[:, _WAY], drones.vectors[:, _DRIFT].copy()

    def picked(self, scores: Array) -> tuple[Array, Array]:
        """The whole way to the last observation's candidate that has the highest of these scores, and its velocity."""
        best = np.where(self._shown.numbers[:, :CANDIDATES] > 0, scores, -np.inf).argmax(axis=1)
        chosen = np.arange(len(best)), best, slice(self._team.dim)
        return self._shown.way[chosen], self._shown.drift[chosen]

    def _targets(self, obs: Observation, due: Array) -> tuple[dict[str, Array], Array]:
        """The vectors and the numbers that tell where each drone would go if it were alone."""
        problem = self._layout.problem
        if self._candidates:
            relayed = self._teammates.update(obs) if self._teammates else None
            self._candidates.update(obs, due, self._layout.period, relayed)
            self._shown = shown = self._candidates.shown(obs)
            clues = [self._candidates.clues(obs, shown, relayed)] if self._layout.picks else []
            others = {f"way_{k}": shown.way[:, k] for k in range(1, CANDIDATES)}
            return {"way": shown.way[:, 0], "drift": shown.drift[:, 0], **others}, np.hstack([shown.numbers, *clues])
        seeing = (obs["target_count"] > 0)[:, None]
        if problem == "allocation":
            return {"way": obs["demand"] - obs["position"], "drift": obs["demand_velocity"]}, seeing
        place = obs["target_center"] + obs["offset"] if problem == "consensus" else obs["target_center"]
        place = np.where(seeing, place, obs["position"])
        if problem == "coupled":
            place = np.clip(place, obs["bounds_low"], obs["bounds_high"])
        return {"way": place - obs["position"], "drift": obs["target_center_velocity"]}, seeing

    def _links(self, obs: Observation, due: Array) -> dict[str, Array]:
        """The graph neighbours' beacons, pooled."""
        team = self._team
        mask = obs["link_mask"].astype(float)
        mean = mask / np.maximum(mask.sum(axis=1, keepdims=True), 1.0)
        position = obs["link_position"] + self._beacon_age * obs["link_velocity"]
        way, apart = (_allocation_links if team.problem == "allocation" else _formation_links)(team, obs, position)
        # One weight for all links: then the disagreements of a team sum to zero, and so do their integrals.
        weight = team.cohesion if team.problem == "coupled" else 1 / team.max_links
        disagreement = _pooled(weight * mask, apart)
        lasting = _pooled(weight * mask * (np.linalg.norm(apart, axis=2) < _WINDUP), apart)
        if team.problem in ("consensus", "allocation"):
            change = _INTEGRAL_RATE * lasting - self._integral / _INTEGRAL_TIME
            self._integral[due] += self._layout.period * change[due]
        return {
            "links_way": _pooled(mean, way),
            "links_velocity": _pooled(mean, obs["link_velocity"] - obs["velocity"][:, None]),
            "links_drift": self._links_target_rate.update(_pooled(mean, position + way), due),
            "bend": _BEND_TIME * self._drift_rate.update(obs["target_center_velocity"], due),
            "disagreement": disagreement / _DISAGREEMENT_UNIT,
            "integral": self._integral,
        }


def _pooled(weights: Array, vectors: Array) -> Array:
    return np.einsum("ms,msa->ma", weights, vectors)


def _formation_links(team: Team, obs: Observation, position: Array) -> tuple[Array, Array]:
    """Each neighbour's `way`, and how far it is from its place in a formation around the drone."""
    way = obs["link_to_target"]
    if team.problem == "consensus":
        way = way + obs["link_offset"] * way.any(axis=2, keepdims=True)
    return way, position - obs["link_offset"] - (obs["position"] - obs["offset"])[:, None]


def _allocation_links(team: Team, obs: Observation, position: Array) -> tuple[Array, Array]:
    """Each neighbour's `way`, and the difference in price: in weight times the way back to the targets."""
    back = (obs["target_center"] - obs["position"]) * (obs["target_count"] > 0)[:, None]
    own = obs["weight"][:, None, None]
    theirs = obs["link_weight"][..., None]
    apart = (own * back[:, None] - theirs * obs["link_to_target"]) / np.maximum(own, theirs)
    return obs["demand"][:, None] - position, apart


@inlined
def _turned(heading: Array, a: Vec) -> Vec:
    return (heading[0] * a[0] + heading[1] * a[1], heading[0] * a[1] - heading[1] * a[0], a[2])


@inlined
def _set_heading(drones: _Drones, i: int) -> None:
    """Towards where the drone's `way` leads in a second."""
    x = drones.vectors[i, _WAY, 0] + drones.vectors[i, _DRIFT, 0]
    y = drones.vectors[i, _WAY, 1] + drones.vectors[i, _DRIFT, 1]
    length = math.sqrt(x * x + y * y)
    turns = drones.turns and length > 1e-9
    drones.heading[i, 0] = x / length if turns else 1.0
    drones.heading[i, 1] = y / length if turns else 0.0


@inlined
def _insert(drones: _Drones, i: int, hazard: Hazard, slots: Array) -> None:
    """Write the hazard among the `slots`, which stay sorted by their `gaps`, unless all of them are nearer."""
    gaps = drones.gaps
    gap = max(hazard.gap, 0.0)
    slot = HAZARDS
    while slot > 0 and gap < gaps[slot - 1]:
        slot -= 1
    if slot == HAZARDS:
        return
    for k in range(HAZARDS - 1, slot, -1):
        gaps[k] = gaps[k - 1]
        for entry in range(k * HAZARD_SIZE, (k + 1) * HAZARD_SIZE):
            slots[entry] = slots[entry - HAZARD_SIZE]
    gaps[slot] = gap
    at = slot * HAZARD_SIZE
    presence = 1 - gap / drones.reach
    closing = limit(sub(load(drones.vectors[i, _VELOCITY]), hazard.velocity), _LONGEST)
    gap_at_rest = max(gap - _STOPPING * dot(closing, hazard.toward), -0.5 * _CLOSE)
    store(slots, scale(_turned(drones.heading[i], hazard.toward), presence), at)
    store(slots, scale(_turned(drones.heading[i], closing), presence), at + 3)
    slots[at + 6] = presence
    slots[at + 7] = math.exp(-gap / _CLOSE)
    slots[at + 8] = math.exp(-gap_at_rest / _CLOSE)
    slots[at + 9] = presence * hazard.size


@kernel
def _describe(space: Space, drones: _Drones, neighbors: Neighbors, obstacles: Obstacles, rows: Array) -> None:
    """Set each drone's heading, and fill in its row's vectors and hazards."""
    for i in range(len(rows)):
        _set_heading(drones, i)
        for k in range(len(drones.longest)):
            store(rows[i], _turned(drones.heading[i], limit(load(drones.vectors[i, k]), drones.longest[k])), 3 * k)
        position = load(drones.position[i])
        slots = rows[i, rows.shape[1] - HAZARDS * HAZARD_SIZE :]
        for k in range(HAZARDS):
            drones.gaps[k] = drones.reach
        for k in range(neighbors.mask.shape[1]):
            if neighbors.mask[i, k]:
                _insert(drones, i, drone_hazard(space, neighbors, i, k, position), slots)
        for k in range(obstacles.mask.shape[1]):
            if obstacles.mask[i, k]:
                _insert(drones, i, obstacle_hazard(space, obstacles, i, k, position), slots)
        landing = position[2] + drones.vectors[i, _WAY, 2] < space.radius + FLOOR_LEVEL
        _insert(drones, i, boundary_hazard(space, position, landing), slots)

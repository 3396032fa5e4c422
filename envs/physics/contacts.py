"""Finding contacts after every physics step. All engines share this, so they agree on what a contact is.

A partner is a drone's number, N plus an obstacle's number, `FLOOR` or `FENCE`.
"""

import math
from dataclasses import dataclass

from flockopt.envs.records import (
    CONTROL_DT,
    LOGGED_CONTACTS,
    NEIGHBOR_SLOTS,
    PATH_VELOCITY,
    PHYSICS_DT,
    VELOCITY,
    Parameters,
    SimState,
)
from flockopt.geometry import surface
from flockopt.kernel import Vec, add, dot, inlined, load, norm, scale, sub, subroutine

FLOOR = -2
FENCE = -3
_TOUCH = 1e-4  # m; a solver stops bodies a hair apart, so a gap below this is a contact
_RELEASE = 5e-3  # m; the same pair can collide again once it has been this far apart
_SURGE = 0.02  # m; more than two drones can gain in one control step by accelerating
_REACH = 0.85  # m; no gap closes by more in one control step, at the scenario's speed limits


@dataclass(frozen=True)
class Contact:
    """A drone touched another `"drone"`, an `"obstacle"`, the `"floor"` or the `"geofence"`.

    `kind` is one of those four words, `drone` the drone's number, and `time` in seconds.
    """

    time: float
    drone: int
    kind: str
    other: int | None = None
    """The number of the other drone or of the obstacle."""

    def __str__(self) -> str:
        partner = f"the {self.kind}" if self.other is None else f"{self.kind} {self.other}"
        return f"drone {self.drone} hit {partner} at t = {self.time:.3f} s"


def logged_contacts(sim: SimState, w: int) -> tuple[Contact, ...]:
    size = sim.body.shape[1]
    contacts = []
    for time, drone, partner in sim.contact_log[w, : sim.collisions[w]].tolist():
        if partner < 0:
            contacts.append(Contact(time, int(drone), "floor" if partner == FLOOR else "geofence"))
        else:
            contacts.append(
                Contact(
                    time,
                    int(drone),
                    *(("drone", int(partner)) if partner < size else ("obstacle", int(partner) - size)),
                )
            )
    return tuple(contacts)


@inlined
def drone_gap(a: Vec, b: Vec, radius: float) -> tuple[float, Vec]:
    """The gap between two hulls, and the unit vector from `b` to `a`."""
    distance = norm(sub(a, b))
    return distance - 2 * radius, scale(sub(a, b), 1 / distance) if distance > 0 else (1.0, 0.0, 0.0)


@inlined
def obstacle_gap(sim: SimState, w: int, k: int, position: Vec, elapsed: float) -> tuple[float, Vec]:
    """The gap and outward normal, `elapsed` seconds into the control step."""
    center = add(load(sim.obstacle[w, k]), load(sim.obstacle[w, k], PATH_VELOCITY), elapsed)
    distance, normal = surface(sim.shape[k], load(sim.half_size[w, k]), sub(position, center))
    return distance - sim.params.radius, normal


@inlined
def fence_gap(params: Parameters, position: Vec) -> float:
    (a, b, c) = sub(position, params.fence_low)
    (d, e, f) = sub(params.fence_high, position)
    return min(a, b, c, d, e, f) - params.radius


@inlined
def is_calm(sim: SimState, w: int) -> bool:
    """Whether every gap in `sim.clearance` is too wide to close in one control step."""
    gap = math.inf
    drone_speed = 0.0
    obstacle_speed = 0.0
    for i, body in enumerate(sim.body[w]):
        gap = min(gap, sim.clearance[w, i], body[2] - sim.params.radius, fence_gap(sim.params, load(body)))
        drone_speed = max(drone_speed, dot(load(body, VELOCITY), load(body, VELOCITY)))
    for obstacle in sim.obstacle[w]:
        obstacle_speed = max(obstacle_speed, dot(load(obstacle, PATH_VELOCITY), load(obstacle, PATH_VELOCITY)))
    return gap > (2 * math.sqrt(drone_speed) + math.sqrt(obstacle_speed)) * CONTROL_DT + _SURGE


@subroutine
def _note(sim: SimState, w: int, i: int, partner: int, gap: float, time: float) -> None:
    """Count a contact that begins, and forget one that has ended."""
    touching = sim.touching[w, i]
    free = 0
    for slot in range(len(touching)):
        if touching[slot] == partner:
            if gap > _RELEASE:
                touching[slot] = -1
            return
        if touching[slot] == -1:
            free = slot
    if gap < _TOUCH:
        touching[free] = partner
        sim.hits[w, i] += 1
        if 0 <= partner < sim.body.shape[1]:
            sim.hits[w, partner] += 1
        if sim.collisions[w] < LOGGED_CONTACTS:
            entry = sim.contact_log[w, sim.collisions[w]]
            entry[0] = time
            entry[1] = i
            entry[2] = partner
        sim.collisions[w] += 1


@subroutine
def detect(sim: SimState, w: int, substeps_done: int) -> None:
    """Test each drone against the floor, the geofence and its near lists."""
    if sim.calm[w]:
        return
    body = sim.body[w]
    elapsed = substeps_done * PHYSICS_DT
    time = sim.step[w] * CONTROL_DT + elapsed
    for i in range(len(body)):
        position = load(body[i])
        near = sim.near[w, i]
        touching = sim.touching[w, i]
        untouched = touching[0] == touching[1] == touching[2] == touching[3] == -1
        watch = _TOUCH if untouched else math.inf  # a contact in progress is watched until it ends
        least = position[2] - sim.params.radius
        if least < watch:
            _note(sim, w, i, FLOOR, least, time)
        if sim.may_land[w, i] and least >= _TOUCH:
            least = math.inf
        inside = fence_gap(sim.params, position)
        if inside < watch:
            _note(sim, w, i, FENCE, inside, time)
        for slot in range(NEIGHBOR_SLOTS):
            j = near[slot]
            if j < 0 or sim.near_gap[w, i, slot] > _REACH:
                break
            gap = norm(sub(position, load(body[j]))) - 2 * sim.params.radius
            least = min(least, gap)
            if gap < watch and j > i:
                _note(sim, w, i, j, gap, time)
        for slot in range(NEIGHBOR_SLOTS, len(near)):
            k = near[slot]
            if k < 0 or sim.near_gap[w, i, slot] > _REACH:
                break
            gap = obstacle_gap(sim, w, k, position, elapsed)[0]
            least = min(least, gap)
            if gap < watch:
                _note(sim, w, i, len(body) + k, gap, time)
        sim.clearance[w, i] = min(sim.clearance[w, i], least)

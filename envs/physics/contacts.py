"""Finding and resolving contacts after every physics step. All engines share this, so they agree on what a contact is.

A partner is a drone's number, N plus the number of a solid of the scene, `FLOOR` or `FENCE`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from flockopt.arrays import Array
from flockopt.envs.records import (
    CONTROL_DT,
    LOGGED_CONTACTS,
    NEIGHBOR_SLOTS,
    PHYSICS_DT,
    VELOCITY,
    SimState,
)
from flockopt.geometry.queries import MOTION, nearest
from flockopt.kernel import ZERO, Vec, add, dot, inlined, kernel, load, norm, scale, store, sub, subroutine

FLOOR = -2
FENCE = -3
TOUCH = 1e-4  # m; a solver stops bodies a hair apart, so a gap below this is a contact
_RELEASE = 5e-3  # m; the same pair can collide again once it has been this far apart
_RELEASE_ADDED = 0.03  # m; the same for an added body, whose shape is known less well
_SURGE = 0.02  # m; more than two drones can gain in one control step by accelerating
_REACH = 0.85  # m; no gap closes by more in one control step, at the scenario's speed limits


@dataclass(frozen=True)
class Contact:
    """A drone touched another `"drone"`, an `"obstacle"`, a `"target"`, a `"body"`, the `"floor"` or the `"geofence"`.

    `kind` is one of those words, `drone` the drone's number, and `time` in seconds.
    """

    time: float
    drone: int
    kind: str
    other: int | None = None
    """The number of the other drone, the obstacle or the target, or the id of a body that was added to PyBullet."""

    def __str__(self) -> str:
        partner = f"the {self.kind}" if self.other is None else f"{self.kind} {self.other}"
        return f"drone {self.drone} hit {partner} at t = {self.time:.3f} s"


def logged_contacts(sim: SimState, w: int, solids: Sequence[tuple[str, int]]) -> tuple[Contact, ...]:
    """`solids` holds the kind and the number under which each solid of the scene is reported."""
    size = sim.body.shape[1]
    contacts = []
    for time, drone, code in sim.contact_log[w, : sim.collisions[w]].tolist():
        if (partner := int(code)) < 0:
            contacts.append(Contact(time, int(drone), "floor" if partner == FLOOR else "geofence"))
        else:
            contacts.append(
                Contact(time, int(drone), *(("drone", partner) if partner < size else solids[partner - size]))
            )
    return tuple(contacts)


@inlined
def drone_gap(sim: SimState, w: int, i: int, j: int) -> float:
    return norm(sub(load(sim.body[w, i]), load(sim.body[w, j]))) - (sim.radius[i] + sim.radius[j])


@subroutine
def obstacle_gap(sim: SimState, w: int, i: int, k: int, elapsed: float) -> tuple[float, Vec]:
    """The gap from drone i to solid k and the outward normal, `elapsed` seconds into the control step."""
    solid = sim.scene.solids[w, k]
    position = add(load(sim.body[w, i]), load(solid, MOTION), -elapsed)
    distance, normal = nearest(sim.scene, solid, position, sim.params.search_range + 2 * sim.radius[i])
    return distance - sim.radius[i], normal


@inlined
def fence_gap(sim: SimState, i: int, position: Vec) -> float:
    (a, b, c) = sub(position, sim.params.fence_low)
    (d, e, f) = sub(sim.params.fence_high, position)
    return min(a, b, c, d, e, f) - sim.radius[i]


@inlined
def is_calm(sim: SimState, w: int, obstacle_speed: float) -> bool:
    """Whether every gap in `sim.clearance` is too wide to close in one control step."""
    gap = math.inf
    drone_speed = 0.0
    for i in range(sim.body.shape[1]):
        body = sim.body[w, i]
        gap = min(gap, sim.clearance[w, i], body[2] - sim.radius[i], fence_gap(sim, i, load(body)))
        drone_speed = max(drone_speed, dot(load(body, VELOCITY), load(body, VELOCITY)))
    return gap > (2 * math.sqrt(drone_speed) + obstacle_speed) * CONTROL_DT + _SURGE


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
    if gap < TOUCH:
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
        watch = TOUCH if untouched else math.inf  # a contact in progress is watched until it ends
        least = position[2] - sim.radius[i]
        if least < watch:
            _note(sim, w, i, FLOOR, least, time)
        if sim.may_land[w, i] and least >= TOUCH:
            least = math.inf
        inside = fence_gap(sim, i, position)
        if inside < watch:
            _note(sim, w, i, FENCE, inside, time)
        for slot in range(NEIGHBOR_SLOTS):
            j = near[slot]
            if j < 0 or sim.near_gap[w, i, slot] > _REACH:
                break
            gap = drone_gap(sim, w, i, j)
            least = min(least, gap)
            if gap < watch and j > i:
                _note(sim, w, i, j, gap, time)
        for slot in range(NEIGHBOR_SLOTS, len(near)):
            k = near[slot]
            if k < 0 or sim.near_gap[w, i, slot] > _REACH:
                break
            gap = obstacle_gap(sim, w, i, int(k), elapsed)[0]
            least = min(least, gap)
            if gap < watch and k < sim.params.listed_solids:  # Bullet reports contacts with the rest
                _note(sim, w, i, len(body) + k, gap, time)
        sim.clearance[w, i] = min(sim.clearance[w, i], least)


@kernel
def note_reported(sim: SimState, w: int, substeps_done: int, pairs: Array) -> None:
    """Count the contacts with added bodies that begin: rows of a drone and a solid. One ends as any other does."""
    size = sim.body.shape[1]
    elapsed = substeps_done * PHYSICS_DT
    for i in range(size):
        for slot in range(sim.touching.shape[2]):
            k = sim.touching[w, i, slot] - size
            if k >= sim.params.listed_solids and obstacle_gap(sim, w, i, k, elapsed)[0] > _RELEASE_ADDED:
                sim.touching[w, i, slot] = -1
    for pair in pairs:
        _note(sim, w, pair[0], size + pair[1], 0.0, sim.step[w] * CONTROL_DT + elapsed)
        sim.clearance[w, pair[0]] = min(sim.clearance[w, pair[0]], 0.0)


@subroutine
def _push(body: Array, normal: Vec, depth: float, surface_velocity: Vec) -> None:
    velocity = load(body, VELOCITY)
    store(body, add(load(body), normal, depth))
    store(body, add(velocity, normal, max(dot(sub(surface_velocity, velocity), normal), 0.0)), VELOCITY)


@subroutine
def push_out(sim: SimState, w: int, i: int, k: int, elapsed: float) -> bool:
    """Resolve drone i's overlap with solid k, if there is one, as an inelastic and frictionless contact."""
    for pushes in range(3):  # a mesh may have a corner of three faces
        gap, normal = obstacle_gap(sim, w, i, k, elapsed)
        if gap >= (-1e-9 if pushes else 0.0):
            return pushes > 0
        _push(sim.body[w, i], normal, -gap, load(sim.scene.solids[w, k], MOTION))
    return True


@subroutine
def separate(sim: SimState, w: int, elapsed: float) -> None:
    """Resolve all overlaps in that way: with other drones, with solids and with the floor."""
    body = sim.body[w]
    for i in range(len(body)):
        for slot in range(sim.near.shape[2]):
            j = int(sim.near[w, i, slot])
            if slot < NEIGHBOR_SLOTS and j > i and drone_gap(sim, w, i, j) < 0:
                apart = sub(load(body[i]), load(body[j]))
                normal = scale(apart, 1 / norm(apart)) if norm(apart) > 0 else (1.0, 0.0, 0.0)
                depth = -drone_gap(sim, w, i, j) / 2
                shared = scale(add(load(body[i], VELOCITY), load(body[j], VELOCITY)), 0.5)
                _push(body[i], normal, depth, shared)
                _push(body[j], scale(normal, -1.0), depth, shared)
            elif slot >= NEIGHBOR_SLOTS and j >= 0:
                push_out(sim, w, i, j, elapsed)
        if body[i, 2] < sim.radius[i]:
            _push(body[i], (0.0, 0.0, 1.0), sim.radius[i] - body[i, 2], ZERO)

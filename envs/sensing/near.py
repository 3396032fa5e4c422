"""What a drone senses of the drones and obstacles near it.

With `occlusion`, a drone is hidden when an obstacle lies on the line to its centre, and an obstacle when another
lies on the line to its nearest point. Hidden things take up no place in the lists.
"""

import math

from flockopt.envs.physics.contacts import drone_gap, obstacle_gap
from flockopt.envs.records import NEAREST_SHAPES, NEIGHBOR_SLOTS, OBSTACLE_SLOTS, SimState, bounded
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.envs.sensing.sight import obstacles_between
from flockopt.geometry.nearby import is_hidden
from flockopt.geometry.queries import MOTION, velocity_at
from flockopt.geometry.shapes import describe, is_plain
from flockopt.kernel import ZERO, Vec, add, gaussian, inlined, load, scale, store, subroutine

_OBSTACLES = -4  # stands in for the drone's number in draws that all drones share
_FIRST_CHANNEL = 1_000_000  # of a drone's noise on obstacles; each has two


@inlined
def _gap(sim: SimState, w: int, i: int, k: int, of_drones: bool) -> float:
    """From drone i's hull to that of drone k, or to the surface of solid k."""
    if not of_drones:
        return obstacle_gap(sim, w, i, k, 0.0)[0]
    return math.inf if k == i else drone_gap(sim, w, i, k)


@subroutine
def _next_farther(sim: SimState, w: int, i: int, last: int, of_drones: bool) -> tuple[int, float]:
    """The drone or obstacle that follows `last` in the order of their gaps to drone i, or -1; and its gap."""
    after = (_gap(sim, w, i, last, of_drones), last)
    best = (math.inf, -1)
    for slot in range(sim.body.shape[1] if of_drones else sim.scene.present[w, 0]):
        k = slot if of_drones else int(sim.scene.present[w, 1 + slot])
        own = (_gap(sim, w, i, k, of_drones), k)
        if after < own < best:
            best = own
    return best[1], best[0]


@inlined
def _ranked(sim: SimState, w: int, i: int, rank: int, last: int, of_drones: bool) -> int:
    """The drone or obstacle of this rank by distance from drone i, or -1 if it is out of range.

    `last` is the one before. `sim.near` lists the first few, and only hidden ones make a drone look beyond those.
    """
    if rank < (NEIGHBOR_SLOTS if of_drones else OBSTACLE_SLOTS):
        place = rank if of_drones else NEIGHBOR_SLOTS + rank
        k = int(sim.near[w, i, place])
        gap = sim.near_gap[w, i, place]
    else:
        k, gap = _next_farther(sim, w, i, last, of_drones)
    return k if gap <= sim.sensing_range[i] - sim.radius[i] else -1


@inlined
def _sense_drones(sim: SimState, obs: ObservationArrays, w: int, i: int) -> None:
    slot = rank = j = 0
    sized = len(obs.neighbor_radius) > 0
    if sized:
        obs.neighbor_radius[w, i] = sim.params.radius
    while slot < NEIGHBOR_SLOTS:
        j = _ranked(sim, w, i, rank, j, True)
        if j < 0:
            break
        rank += 1
        if sim.params.occlusion and obstacles_between(sim, w, i, j, 1):
            continue
        obs.neighbor_mask[w, i, slot] = 1
        if sized:
            obs.neighbor_radius[w, i, slot] = sim.radius[j]
        store(obs.neighbor_position[w, i, slot], load(obs.position[w, j]))
        store(obs.neighbor_velocity[w, i, slot], load(obs.velocity[w, j]))
        slot += 1


@inlined
def report_obstacle(
    sim: SimState, obs: ObservationArrays, w: int, i: int, k: int, slot: int, distance: float, normal: Vec
) -> None:
    """Write solid k into a slot. `distance` and `normal` are the true ones of its surface; a plain solid needs none."""
    params = sim.params
    solid = sim.scene.solids[w, k]
    point = add(load(sim.body[w, i]), normal, -distance)
    velocity = load(solid, MOTION) if is_plain(solid) else velocity_at(solid, point)
    shift = ZERO
    if params.velocity_noise > 0 and velocity != ZERO:
        velocity = add(velocity, gaussian(sim.key[w], sim.step[w], _OBSTACLES, k), params.velocity_noise)
    if params.obstacle_noise > 0:
        channel = _FIRST_CHANNEL + 2 * k
        shift = scale(gaussian(sim.key[w], sim.step[w], i, channel), params.obstacle_noise)
        velocity = add(velocity, gaussian(sim.key[w], sim.step[w], i, channel + 1), params.obstacle_noise)
    seen_within = sim.sensing_range[i] if params.occlusion else 0.0
    seen = describe(solid, shift, velocity, load(obs.position[w, i]), (point, normal), seen_within)
    obs.obstacle_mask[w, i, slot] = 1
    obs.obstacle_shape[w, i, slot] = seen[0]
    obs.obstacle_distance[w, i, slot] = seen[1]
    store(obs.obstacle_normal[w, i, slot], seen[2])
    store(obs.obstacle_center[w, i, slot], seen[3])
    store(obs.obstacle_velocity[w, i, slot], bounded(seen[4]))


@inlined
def _sense_obstacles(sim: SimState, obs: ObservationArrays, w: int, i: int) -> None:
    slot = rank = k = 0
    while slot < OBSTACLE_SLOTS:
        k = _ranked(sim, w, i, rank, k, False)
        if k < 0:
            break
        rank += 1
        gap, normal = 0.0, ZERO
        if sim.params.occlusion or not is_plain(sim.scene.solids[w, k]):
            gap, normal = obstacle_gap(sim, w, i, k, 0.0)
        distance = gap + sim.radius[i]
        if not (sim.params.occlusion and is_hidden(sim.scene, w, load(sim.body[w, i]), distance, normal)):
            report_obstacle(sim, obs, w, i, k, slot, distance, normal)
            slot += 1


@subroutine
def sense_near(sim: SimState, obs: ObservationArrays, w: int) -> None:
    """Drones and obstacles whose surface is within the sensing range of a drone's centre."""
    for i in range(sim.body.shape[1]):
        _sense_drones(sim, obs, w, i)
        if sim.params.tells == NEAREST_SHAPES:
            _sense_obstacles(sim, obs, w, i)

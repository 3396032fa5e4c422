"""What a drone senses of the drones and obstacles near it.

With `occlusion`, a drone is hidden when an obstacle lies on the line to its centre, and an obstacle when another
lies on the line to its nearest point. Hidden things take up no place in the lists.
"""

import math

from flockopt.envs.physics.contacts import obstacle_gap
from flockopt.envs.records import NEIGHBOR_SLOTS, OBSTACLE_SLOTS, PATH_VELOCITY, SimState, bounded
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.envs.sensing.sight import obstacles_between
from flockopt.geometry import surface
from flockopt.kernel import ZERO, Vec, add, gaussian, inlined, load, norm, store, sub, subroutine
from flockopt.team import BOX, CYLINDER

_OBSTACLES = -4  # stands in for the drone's number in draws that all drones share
_FIRST_CHANNEL = 1_000_000  # of a drone's noise on obstacles; each has two
_SHORT = 1e-3  # m; a line of sight to a surface ends this far before it


@inlined
def _gap(sim: SimState, w: int, i: int, k: int, of_drones: bool) -> float:
    """From drone i's hull to that of drone k, or to the surface of obstacle k."""
    position = load(sim.body[w, i])
    if not of_drones:
        return obstacle_gap(sim, w, k, position, 0.0)[0]
    return math.inf if k == i else norm(sub(load(sim.body[w, k]), position)) - 2 * sim.params.radius


@subroutine
def _next_farther(sim: SimState, w: int, i: int, last: int, of_drones: bool) -> tuple[int, float]:
    """The drone or obstacle that follows `last` in the order of their gaps to drone i, or -1; and its gap."""
    after = (_gap(sim, w, i, last, of_drones), last)
    best = (math.inf, -1)
    for k in range(sim.body.shape[1] if of_drones else len(sim.shape)):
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
    return k if gap <= sim.params.sensing_range - sim.params.radius else -1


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
        if sim.params.occlusion and obstacles_between(sim, w, load(sim.body[w, i]), load(sim.body[w, j]), 1):
            continue
        obs.neighbor_mask[w, i, slot] = 1
        if sized:
            obs.neighbor_radius[w, i, slot] = sim.radius[j]
        store(obs.neighbor_position[w, i, slot], load(obs.position[w, j]))
        store(obs.neighbor_velocity[w, i, slot], load(obs.velocity[w, j]))
        slot += 1


@subroutine
def _is_hidden(sim: SimState, w: int, i: int, k: int) -> bool:
    position = load(sim.body[w, i])
    distance, normal = surface(sim.shape[k], load(sim.half_size[w, k]), sub(position, load(sim.obstacle[w, k])))
    return distance > _SHORT and obstacles_between(sim, w, position, add(position, normal, _SHORT - distance), 1) > 0


@inlined
def _middle_within(center: float, half: float, place: float, spare: float) -> float:
    """Along one axis, the middle of a box's part in range. `spare` is the squared range less the squared distance."""
    reach = math.sqrt(max(abs(place - center) - half, 0.0) ** 2 + spare)
    return (max(center - half, place - reach) + min(center + half, place + reach)) / 2


@inlined
def _center_within(center: Vec, half_size: Vec, position: Vec, distance: float, reach: float) -> Vec:
    """The centre of the least box that holds the part of a box within `reach`. It lies `distance` away."""
    spare = max(reach**2 - max(distance, 0.0) ** 2, 0.0)
    return (
        _middle_within(center[0], half_size[0], position[0], spare),
        _middle_within(center[1], half_size[1], position[1], spare),
        _middle_within(center[2], half_size[2], position[2], spare),
    )


@inlined
def _report_obstacle(sim: SimState, obs: ObservationArrays, w: int, i: int, k: int, slot: int) -> None:
    params = sim.params
    position = load(obs.position[w, i])
    center = load(sim.obstacle[w, k])
    half_size = load(sim.half_size[w, k])
    velocity = load(sim.obstacle[w, k], PATH_VELOCITY)
    if params.velocity_noise > 0 and velocity != ZERO:
        velocity = add(velocity, gaussian(sim.key[w], sim.step[w], _OBSTACLES, k), params.velocity_noise)
    if params.obstacle_noise > 0:
        channel = _FIRST_CHANNEL + 2 * k
        center = add(center, gaussian(sim.key[w], sim.step[w], i, channel), params.obstacle_noise)
        velocity = add(velocity, gaussian(sim.key[w], sim.step[w], i, channel + 1), params.obstacle_noise)
    if sim.shape[k] == CYLINDER:
        center = (center[0], center[1], position[2])
        velocity = (velocity[0], velocity[1], 0.0)
    distance, normal = surface(sim.shape[k], half_size, sub(position, center))
    if params.occlusion and sim.shape[k] == BOX:
        center = _center_within(center, half_size, position, distance, params.sensing_range)
    obs.obstacle_mask[w, i, slot] = 1
    obs.obstacle_distance[w, i, slot] = distance
    obs.obstacle_shape[w, i, slot] = sim.shape[k]
    store(obs.obstacle_normal[w, i, slot], normal)
    store(obs.obstacle_center[w, i, slot], center)
    store(obs.obstacle_velocity[w, i, slot], bounded(velocity))


@inlined
def _sense_obstacles(sim: SimState, obs: ObservationArrays, w: int, i: int) -> None:
    slot = rank = k = 0
    while slot < OBSTACLE_SLOTS:
        k = _ranked(sim, w, i, rank, k, False)
        if k < 0:
            break
        rank += 1
        if not (sim.params.occlusion and _is_hidden(sim, w, i, k)):
            _report_obstacle(sim, obs, w, i, k, slot)
            slot += 1


@subroutine
def sense_near(sim: SimState, obs: ObservationArrays, w: int) -> None:
    """Drones and obstacles whose surface is within the sensing range of a drone's centre."""
    for i in range(sim.body.shape[1]):
        _sense_drones(sim, obs, w, i)
        _sense_obstacles(sim, obs, w, i)

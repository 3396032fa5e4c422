"""One control step of every drone's planner."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.navigation.passing import step_aside, swerve
from flockopt.controllers.navigation.records import DIRECT, WAITING, Settings
from flockopt.controllers.navigation.right_of_way import ARRIVED, settle
from flockopt.controllers.navigation.routes import follow, length_of, set_aim, update_route
from flockopt.controllers.navigation.search import Workspace
from flockopt.kernel import ZERO, add, by_address, clamp, kernel, limit, load, norm, store, sub

_DISPLACED = 0.02  # m; an aim farther than this from the goal is not the goal


@by_address
class Minds(NamedTuple):
    """What each drone's planner holds, a row a drone."""

    drones: Array
    maps: Array
    routes: Array  # the way to its goal, the way that it flies while it yields, and a detour that it is weighing
    claims: Array  # its own, then those that it has heard


@by_address
class Bearings(NamedTuple):
    """Where each drone is, and where its controller wants it."""

    time: Array
    position: Array
    velocity: Array
    goal: Array
    goal_velocity: Array


@kernel
def take_bearings(settings: Settings, drones: Array, now: Bearings) -> None:
    """Begin a step. The aim moves with the goal."""
    for i in range(len(drones)):
        drone, goal = drones[i], load(now.goal[i])
        drone.time = now.time[i]
        store(drone.position, load(now.position[i]))
        store(drone.velocity, load(now.velocity[i]))
        store(drone.aim, add(load(drone.aim), sub(goal, load(drone.goal))))
        store(drone.goal, goal)
        store(drone.goal_velocity, load(now.goal_velocity[i]))
        if settings.planar:
            drone.goal[2] = drone.aim[2] = drone.position[2]
            drone.velocity[2] = drone.goal_velocity[2] = 0.0


@kernel
def decide(settings: Settings, minds: Minds, neighbors: Neighbors, space: Workspace) -> None:
    """Let the drones whose turn it is renew their routes and settle right of way."""
    for i in range(len(minds.drones)):
        drone = minds.drones[i]
        obstacles, deciding = minds.maps[i, : drone.obstacles], (drone.step + drone.index) % settings.tick == 0
        if deciding or drone.step == 0 or norm(sub(load(drone.aim), load(drone.goal))) > 0:
            set_aim(settings, drone, obstacles, space)
        if deciding or drone.step == 0:
            count = 0
            while count < neighbors.mask.shape[1] and neighbors.mask[i, count]:
                count += 1
            others = neighbors.position[i, :count]
            update_route(settings, drone, obstacles, space, minds.routes[i, 0], others[:0])
            settle(settings, drone, obstacles, space, minds.routes[i], minds.claims[i], others)


@kernel
def steer(
    settings: Settings, minds: Minds, neighbors: Neighbors, sensed: Obstacles, commands: Array, detouring: Array
) -> None:
    """Change the commands of the drones whose way is not clear, and mark those drones in `detouring`."""
    for i in range(len(minds.drones)):
        drone, (x, y, z) = minds.drones[i], load(commands[i])
        wanted = limit((x, y, 0.0 if settings.planar else z), settings.speed)
        displaced = norm(sub(load(drone.aim), load(drone.goal))) > _DISPLACED
        left, frame = norm(sub(load(drone.aim), load(drone.position))), load(drone.goal_velocity)
        changed = drone.mode != DIRECT or displaced
        if changed:
            yielding = drone.mode >= WAITING
            route = minds.routes[i, int(yielding)]
            if not (yielding or drone.cut_off or route.beyond > 0):
                store(route.points[route.count - 1], load(drone.aim))
            if yielding or displaced or drone.cut_off or length_of(route) > 0.5:
                frame = ZERO
            speed = settings.speed if yielding else clamp(norm(wanted), 0.5 * settings.speed, settings.speed)
            wanted, left = follow(settings, drone, route, speed, frame), length_of(route)
        drone.unreachable = (displaced or drone.cut_off) and length_of(minds.routes[i, 0]) < 4 * settings.spacing
        horizon = left / max(norm(sub(wanted, frame)), 1e-3) if left > ARRIVED else 0.0
        change = swerve(settings, drone, neighbors, sensed, i, wanted, horizon)
        if left < 2 * settings.spacing and not norm(change):
            change = step_aside(settings, drone, neighbors, i)
        if changed or norm(change) > 0:
            store(commands[i], add(wanted, change))
        detouring[i] = load(commands[i]) != (x, y, z)

"""A loose formation that obstacles have scattered is not gone round but flown through: the others step aside."""

from flockopt.controllers.base.records import Record
from flockopt.controllers.motion.obstacles import Surroundings
from flockopt.controllers.navigation.records import MOVING, Drone
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, dot, inlined, limit, load, norm, sub, subroutine

_IN_STEP = 0.2  # m/s; a drone whose velocity is this near to the formation's is holding its place
_LOOSE = 1.7  # spacings between the places of a formation that can let a drone through
_REGROUPING = 5.0  # s after the last obstacle, for which a formation counts as scattered
_PRESSING = 0.1  # m/s; nobody steps aside for a drone that closes in more slowly
_NOTICE = 0.8  # s; how far ahead a drone looks for where another will pass
_YIELD = 0.5  # s; for how much of the other's approach it makes room
_OBLIGING = 1.2  # s; nobody takes longer to pass, so by then the drones are stepping aside for each other
_FIRMNESS = 2.5  # s; for which a drone then stays in its place
_FORGETTING = 0.2  # the rate at which the time spent obliging falls again
_ASIDE_GAIN = 4.0  # 1/s
_ASIDE_SPEED = 0.4  # m/s


class Obliging(Record):
    """What a drone remembers of stepping aside."""

    scattered_until: float  # its formation may still be out of order from obstacles
    obliged_for: float  # it has stepped aside of late
    firm_until: float  # it does not step aside


@inlined
def note_obstacles(drone: Drone, obliging: Obliging, around: Surroundings) -> None:
    if around.obstacles.mask[around.row, 0]:
        obliging.scattered_until = drone.time + _REGROUPING


@inlined
def holds_place(drone: Drone, around: Surroundings, k: int) -> bool:
    """Whether sensed drone k moves with this one's goal."""
    neighbors, _, i = around
    return neighbors.mask[i, k] and norm(sub(load(neighbors.velocity[i, k]), load(drone.goal_velocity))) < _IN_STEP


@subroutine
def in_loose_formation(settings: PlannerSettings, drone: Drone, obliging: Obliging, around: Surroundings) -> bool:
    """Whether the drone follows a goal past obstacles, and those that move with it have room to let another through."""
    if settings.wake or drone.time >= obliging.scattered_until or norm(load(drone.goal_velocity)) < MOVING:
        return False
    places = around.neighbors.position[around.row]
    for k in range(len(places)):
        if holds_place(drone, around, k):
            for other in range(k):
                is_close = norm(sub(load(places[k]), load(places[other]))) < _LOOSE * settings.spacing
                if is_close and holds_place(drone, around, other):
                    return False
    return True


@inlined
def _room_for_passers(settings: PlannerSettings, drone: Drone, around: Surroundings) -> Vec:
    """The velocity that widens the way of those that are about to pass the drone."""
    neighbors, _, i = around
    change = ZERO
    for k in range(neighbors.mask.shape[1]):
        if not neighbors.mask[i, k]:
            continue
        passing = sub(load(neighbors.velocity[i, k]), load(drone.goal_velocity))
        away = sub(load(drone.position), load(neighbors.position[i, k]))
        closing = dot(away, passing) / max(norm(away), 1e-9)
        if closing > _PRESSING:
            miss = add(away, passing, -min(dot(away, passing) / dot(passing, passing), _NOTICE))
            need = min(_LOOSE * settings.spacing - norm(miss), _YIELD * (closing - _PRESSING))
            change = add(change, miss, _ASIDE_GAIN * max(need, 0.0) / max(norm(miss), 1e-6))
    return change


@subroutine
def step_aside(settings: PlannerSettings, drone: Drone, obliging: Obliging, around: Surroundings) -> Vec:
    """What a drone in its place adds to its velocity to let others through."""
    change = _room_for_passers(settings, drone, around)
    if norm(change) > 0 and drone.time > obliging.firm_until and in_loose_formation(settings, drone, obliging, around):
        return limit(change, _ASIDE_SPEED)
    return ZERO


@inlined
def update_obliging(settings: PlannerSettings, drone: Drone, obliging: Obliging, steps_aside: bool) -> None:
    obliging.obliged_for = max(obliging.obliged_for + settings.dt * (1.0 if steps_aside else -_FORGETTING), 0.0)
    if obliging.obliged_for > _OBLIGING:
        obliging.obliged_for = 0.0
        obliging.firm_until = drone.time + _FIRMNESS

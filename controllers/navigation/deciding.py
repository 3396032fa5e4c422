"""The slow part of a planner's step: aims, routes and right of way."""

from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.navigation.coordination.progress import has_blocker_dropped_out
from flockopt.controllers.navigation.coordination.right_of_way import settle_right_of_way
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.controllers.navigation.mapping.told import mark_stale
from flockopt.controllers.navigation.people.open_space import reserve_for_movers
from flockopt.controllers.navigation.people.tracking import mark_dropout
from flockopt.controllers.navigation.records import ARRIVED, PlannerState, is_deciding
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.routing.routes import choose_aim, update_route
from flockopt.kernel import inlined, kernel, load, store

_DROPOUT_PAUSE = 15.0  # s; from taking one drone to have dropped out, to the next
_RECHECK_ROUND = 5.0  # s; of waiting with no way, after which a drone doubts the round obstacles, which may be people
_RECHECK_ALL = 30.0  # s; the same for walls, which may be doors; it doubles each time


@inlined
def look_again(context: Context) -> None:
    """Let the map of a drone that has no way fade, so that it tries again what was blocked."""
    settings = context.settings
    drone = context.drone
    maps, row, _ = context.obstacles
    routing = drone.routing
    if not routing.no_way:
        if drone.progress.remaining < ARRIVED:
            routing.idle_for = 0.0
            routing.rechecks = 0
        return
    before = routing.idle_for
    if drone.progress.remaining < settings.spacing:
        routing.idle_for += settings.tick * settings.dt
    if routing.idle_for > _RECHECK_ALL * 2.0**routing.rechecks:
        mark_stale(maps, row, load(drone.position), drone.time, True)
        routing.idle_for = 0.0
        routing.rechecks += 1
    elif before <= _RECHECK_ROUND < routing.idle_for:
        mark_stale(maps, row, load(drone.position), drone.time, False)


@inlined
def _count_sensed(neighbors: Neighbors, i: int) -> int:
    count = 0
    while count < neighbors.mask.shape[1] and neighbors.mask[i, count]:
        count += 1
    return count


@kernel
def decide(state: PlannerState, neighbors: Neighbors, space: Workspace) -> int:
    """Let the drones whose turn it is renew their routes and settle right of way. Returns how many are searching."""
    searching = 0
    for i in range(len(state.drones)):
        settings = state.settings[i]
        drone = state.drones[i]
        context = Context(settings, drone, map_of(state.maps, i), space, state.doors[i, : drone.door_count])
        decides = is_deciding(settings, drone) or drone.step == 0
        if decides or load(drone.aim) != load(drone.goal):
            store(drone.aim, choose_aim(context))
        if decides:
            others = neighbors.position[i, : _count_sensed(neighbors, i)]
            update_route(context, state.routes[i])
            reserve_for_movers(context, state.tracks[i])
            settle_right_of_way(context, state.routes[i], state.reservations[i], others)
            if has_blocker_dropped_out(settings, drone, state.reservations[i]):
                mark_dropout(settings, drone, state.tracks[i], load(drone.progress.blocker))
                drone.progress.next_dropout = drone.time + _DROPOUT_PAUSE
            look_again(context)
        searching += drone.routing.searching
    return searching

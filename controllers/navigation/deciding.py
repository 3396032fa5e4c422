"""The slow part of a planner's step: aims, routes and right of way."""

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.navigation.coordination.progress import has_blocker_dropped_out
from flockopt.controllers.navigation.coordination.right_of_way import settle_right_of_way
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.controllers.navigation.people.tracking import mark_dropout
from flockopt.controllers.navigation.records import PlannerState, is_deciding
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.routing.routes import choose_aim, update_route
from flockopt.kernel import inlined, kernel, load, store


@inlined
def _count_sensed(neighbors: Neighbors, i: int) -> int:
    count = 0
    while count < neighbors.mask.shape[1] and neighbors.mask[i, count]:
        count += 1
    return count


@kernel
def decide(
    state: PlannerState, routings: Array, progress: Array, reservations: Array, neighbors: Neighbors, space: Workspace
) -> int:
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
            update_route(context, routings[i], state.routes[i])
            settle_right_of_way(context, progress[i], state.routes[i], reservations[i], others)
            if has_blocker_dropped_out(settings, drone, progress[i], reservations[i]):
                mark_dropout(settings, drone, state.tracks[i], load(progress[i].blocker))
        searching += drone.searching
    return searching

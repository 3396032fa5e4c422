"""The slow part of a planner's step: aims, routes and right of way."""

from flockopt.controllers._obstacles import Neighbors
from flockopt.controllers.navigation.lattice import Scene, Workspace
from flockopt.controllers.navigation.records import MAIN, PlannerState, Settings, is_deciding
from flockopt.controllers.navigation.right_of_way import settle_right_of_way
from flockopt.controllers.navigation.routes import choose_aim, update_route
from flockopt.kernel import inlined, kernel, load, store


@inlined
def _count_sensed(neighbors: Neighbors, i: int) -> int:
    count = 0
    while count < neighbors.mask.shape[1] and neighbors.mask[i, count]:
        count += 1
    return count


@kernel
def decide(settings: Settings, state: PlannerState, neighbors: Neighbors, space: Workspace) -> None:
    """Let the drones whose turn it is renew their routes and settle right of way."""
    for i in range(len(state.drones)):
        drone = state.drones[i]
        scene = Scene(settings, drone, state.maps[i, : drone.map_size], space)
        decides = is_deciding(settings, drone) or drone.step == 0
        if decides or load(drone.aim) != load(drone.goal):
            store(drone.aim, choose_aim(scene))
        if decides:
            others = neighbors.position[i, : _count_sensed(neighbors, i)]
            update_route(scene, state.routes[i, MAIN], others)
            settle_right_of_way(scene, state.routes[i], state.claims[i], others)

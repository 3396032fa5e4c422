"""The `obstacle_` keys of a scene with meshes, point clouds or turned shapes, whose surfaces are told as points."""

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.records import SimState
from flockopt.envs.sensing.near import report_obstacle
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.geometry.nearby import DISTANCE, NORMAL, NUMBER, bounding_planes, empty_planes
from flockopt.kernel import kernel, load
from flockopt.observation import OBSTACLE_SLOTS


def sense_surfaces(batch: Batch) -> None:
    _sense(batch.sim, ObservationArrays.of(batch.obs), empty_planes(OBSTACLE_SLOTS), batch.worlds)


@kernel
def _sense(sim: SimState, obs: ObservationArrays, planes: Array, worlds: Array) -> None:
    for w in worlds:
        for i in range(sim.body.shape[1]):
            position = load(sim.body[w, i])
            for slot in range(
                bounding_planes(sim.scene, w, position, sim.sensing_range[i], sim.params.occlusion, planes)
            ):
                plane = planes[slot]
                report_obstacle(sim, obs, w, i, int(plane[NUMBER]), slot, plane[DISTANCE], load(plane, NORMAL))

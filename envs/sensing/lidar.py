"""The key `lidar`: level rays from each drone's centre, which stop at the first drone or obstacle."""

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.records import SimState
from flockopt.envs.sensing import neighbors
from flockopt.envs.sensing.casting import BODIES, Fan, cast
from flockopt.envs.sensing.neighbors import Grid
from flockopt.geometry.rays import empty_packet
from flockopt.kernel import vector_kernel
from flockopt.observation import Key, Keys
from flockopt.range_sensor import RangeSensor


class Lidar(Sensor):
    """Its rays are evenly spaced anticlockwise from the world's x axis, and as long as the sensing range."""

    thread_safe = True

    def __init__(self, rays: int) -> None:
        self._rays = rays
        self._fan = Fan.of(RangeSensor(rays=(1, rays)).directions, BODIES)

    def keys(self) -> Keys:
        return {"lidar": Key((self._rays,))}

    def sense_batch(self, batch: Batch) -> None:
        grid = Grid.empty(self.team.num_drones, 1, 1)
        _scan(batch.sim, grid, self._fan, empty_packet(), batch.worlds, batch.obs["lidar"])


@vector_kernel
def _scan(sim: SimState, grid: Grid, fan: Fan, packet: Array, worlds: Array, lidar: Array) -> None:
    for w in worlds:
        neighbors.index(grid, sim.body[w])
        for i in range(lidar.shape[1]):
            cast(sim, grid, fan, packet, w, i, (0.0, 0.0, 0.0, 1.0), sim.sensing_range[i], lidar[w, i])

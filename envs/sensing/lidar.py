"""Level range rays from each drone's centre, which stop at the first drone or obstacle."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.records import SimState
from flockopt.envs.sensing import neighbors
from flockopt.envs.sensing.neighbors import Grid
from flockopt.kernel import Vec, by_address, inlined, load, sub, vector_kernel
from flockopt.observation import Key, Keys
from flockopt.team import BOX, SPHERE


@by_address
class Fan(NamedTuple):
    """The rays' directions, evenly spaced anticlockwise from the world's x axis."""

    x: Array
    y: Array
    over_x: Array  # 1 / x
    over_y: Array

    @classmethod
    def of(cls, rays: int) -> "Fan":
        angles = math.tau * np.arange(rays) / rays
        x, y = (np.where(np.abs(part) < 1e-12, 1e-12, part) for part in (np.cos(angles), np.sin(angles)))
        return cls(x, y, 1 / x, 1 / y)


class Lidar(Sensor):
    thread_safe = True

    def __init__(self, rays: int) -> None:
        self._fan = Fan.of(rays)

    def keys(self) -> Keys:
        return {"lidar": Key(self._fan.x.shape)}

    def sense_batch(self, batch: Batch) -> None:
        _scan(batch.sim, Grid.empty(self.team.num_drones, 1, 1), self._fan, batch.worlds, batch.obs["lidar"])


@inlined
def _stop_at_disc(fan: Fan, apart: Vec, squared_radius: float, ranges: Array) -> None:
    outside = apart[0] ** 2 + apart[1] ** 2 - squared_radius
    if squared_radius <= 0:
        return
    for k in range(len(ranges)):
        along = fan.x[k] * apart[0] + fan.y[k] * apart[1]
        depth = math.sqrt(max(along * along - outside, 0.0))
        ranges[k] = min(ranges[k], max(along - depth, 0.0) if (depth > 0) & (along + depth > 0) else math.inf)


@inlined
def _stop_at_rectangle(fan: Fan, apart: Vec, half_size: Vec, ranges: Array) -> None:
    for k in range(len(ranges)):
        x = apart[0] * fan.over_x[k]
        y = apart[1] * fan.over_y[k]
        half_x = half_size[0] * abs(fan.over_x[k])
        half_y = half_size[1] * abs(fan.over_y[k])
        enters = max(x - half_x, y - half_y, 0.0)
        leaves = min(x + half_x, y + half_y)
        ranges[k] = min(ranges[k], enters if enters <= leaves else math.inf)


@vector_kernel
def _scan(sim: SimState, grid: Grid, fan: Fan, worlds: Array, lidar: Array) -> None:
    """Fill in `lidar`, (W, N, rays), with ranges of at most the sensing range."""
    reach = sim.params.sensing_range
    hull = sim.params.radius
    for w in worlds:
        body = sim.body[w]
        neighbors.index(grid, body)
        for i in range(len(body)):
            position = load(body[i])
            ranges = lidar[w, i]
            for k in range(len(ranges)):
                ranges[k] = reach
            for hit in range(neighbors.query(grid, body, position, reach + hull)):
                if grid.found[hit] != i:
                    apart = sub(load(body[grid.found[hit]]), position)
                    _stop_at_disc(fan, apart, hull**2 - apart[2] ** 2, ranges)
            for k in range(len(sim.shape)):
                apart = sub(load(sim.obstacle[w, k]), position)
                half_size = load(sim.half_size[w, k])
                if max(abs(apart[0]) - half_size[0], abs(apart[1]) - half_size[1]) > reach:
                    continue
                if sim.shape[k] != BOX:
                    _stop_at_disc(fan, apart, half_size[0] ** 2 - (sim.shape[k] == SPHERE) * apart[2] ** 2, ranges)
                elif abs(apart[2]) < half_size[2]:
                    _stop_at_rectangle(fan, apart, half_size, ranges)

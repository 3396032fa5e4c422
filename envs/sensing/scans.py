"""The `scan` keys: what a `RangeSensor` on each drone reads, at its own rate, with noise and missed returns."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.records import CONTROL_DT, QUATERNION, SimState
from flockopt.envs.sensing import neighbors
from flockopt.envs.sensing.casting import BODIES_AND_FLOOR, STILL_OBSTACLES, Fan, cast
from flockopt.envs.sensing.neighbors import Grid
from flockopt.geometry.rays import empty_packet
from flockopt.kernel import by_address, clamp, inlined, load, load4, store, store4, uniform, vector_kernel
from flockopt.observation import Keys
from flockopt.range_sensor import GOLDEN_ANGLE, RangeSensor

_FIRST_CHANNEL = 2**32  # of a drone's draws; each reading has one
_QUANTILES = 1024  # of the normal distribution; looking one up takes a tenth of the time of drawing it
_HALF_GOLDEN_ANGLE = math.radians(GOLDEN_ANGLE) / 2
_POSITION, _ORIENTATION, _RANGES = 1, 4, 8  # the columns of a held scan, after its time


@by_address
class _Device(NamedTuple):
    fan: Fan
    normal: Array
    scans_per_step: float
    range: float
    min_range: float
    noise: float
    noise_growth: float
    dropout: float


class Scanner(Sensor):
    """The drones scan in turns, and each holds its last scan until the next."""

    thread_safe = True

    def __init__(self, sensor: RangeSensor, worlds: int, drones: int) -> None:
        fan = Fan.of(sensor.directions, STILL_OBSTACLES if sensor.ideal else BODIES_AND_FLOOR, sensor.beam)
        normal = np.array([NormalDist().inv_cdf((k + 0.5) / _QUANTILES) for k in range(_QUANTILES)])
        figures = (sensor.range, sensor.min_range, sensor.noise, sensor.noise_growth, sensor.dropout)
        self._device = _Device(fan, normal, sensor.rate * CONTROL_DT, *map(float, figures))
        self._unused_grid = Grid.empty(drones, 1, 1) if sensor.ideal else None
        self._held = np.zeros((worlds, drones, _RANGES + sensor.count), np.float32)

    def keys(self) -> Keys:
        return {}  # the `Team` declares them

    def sense_batch(self, batch: Batch) -> None:
        obs = batch.obs
        keys = (obs["scan"], obs["scan_time"], obs["scan_position"], obs["scan_orientation"])
        grid = self._unused_grid or Grid.empty(self.team.num_drones, 1, 1)
        _scan(batch.sim, grid, self._device, empty_packet(), self._held, obs["position"], keys, batch.worlds)


@inlined
def _spoil(sim: SimState, device: _Device, w: int, i: int, ranges: Array) -> None:
    farthest = np.float32(device.range)
    for k in range(len(ranges)):
        chance = (uniform(sim.key[w], sim.step[w], i, _FIRST_CHANNEL + k) - device.dropout) / (1 - device.dropout)
        if chance < 0 or ranges[k] < device.min_range:
            ranges[k] = 0.0
        elif 0 < ranges[k] < farthest:
            error = device.normal[min(int(chance * _QUANTILES), _QUANTILES - 1)]
            measured = ranges[k] + error * (device.noise + device.noise_growth * ranges[k] * ranges[k])
            ranges[k] = clamp(measured, device.min_range + 1e-6, device.range * (1 - 1e-6))


@inlined
def _take_scan(
    sim: SimState, grid: Grid, device: _Device, packet: Array, w: int, i: int, tick: int, held: Array
) -> None:
    orientation = load4(sim.body[w, i], QUATERNION)
    if device.fan.stops_at == STILL_OBSTACLES:
        orientation = (0.0, 0.0, math.sin(tick * _HALF_GOLDEN_ANGLE), math.cos(tick * _HALF_GOLDEN_ANGLE))
    ranges = held[_RANGES:]
    cast(sim, grid, device.fan, packet, w, i, orientation, device.range, ranges)
    if device.dropout + device.min_range + device.noise + device.noise_growth > 0:
        _spoil(sim, device, w, i, ranges)
    held[0] = sim.step[w] * CONTROL_DT
    store4(held, orientation, _ORIENTATION)


@vector_kernel
def _scan(
    sim: SimState,
    grid: Grid,
    device: _Device,
    packet: Array,
    held: Array,
    measured: Array,
    keys: tuple[Array, Array, Array, Array],
    worlds: Array,
) -> None:
    scan, time, position, orientation = keys
    size = held.shape[1]
    for w in worlds:
        if device.fan.stops_at != STILL_OBSTACLES:
            neighbors.index(grid, sim.body[w])
        for i in range(size):
            own = held[w, i]
            phase = sim.step[w] * device.scans_per_step + i / size + 1e-9
            if sim.step[w] == 0 or int(phase) > math.floor(phase - device.scans_per_step):
                _take_scan(sim, grid, device, packet, w, i, int(phase), own)
                store(own, load(measured[w, i]), _POSITION)
            time[w, i] = own[0]
            store(position[w, i], load(own, _POSITION))
            store4(orientation[w, i], load4(own, _ORIENTATION))
            for k in range(scan.shape[2]):
                scan[w, i, k] = own[_RANGES + k]

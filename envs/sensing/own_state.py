"""What a drone measures of itself."""

import math

from flockopt.arrays import Array
from flockopt.envs.records import (
    CONTROL_DT,
    VELOCITY,
    EpisodeState,
    SimState,
)
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.kernel import Vec, add, gaussian, inlined, load, store, subroutine, uniform

_POSITION, _VELOCITY = 0, -10_000  # channels of a drone's noise; target k has 1 + k, and lost beacons -1 - sender
_BIAS = -2  # stands in for the drone's number in draws that all drones share
_BIAS_WAVE_NUMBER = 1.2  # rad/m
_BIAS_FREQUENCY = 0.1  # rad/s


@subroutine
def _bias(key: int, time: float, position: Vec, axis: int) -> float:
    """One component of a field of unit RMS length that changes over metres and minutes, as a miscalibration does."""
    heading = math.tau * uniform(key, axis, _BIAS, 0)
    along = math.cos(heading) * position[0] + math.sin(heading) * position[1]
    phase = _BIAS_WAVE_NUMBER * along + _BIAS_FREQUENCY * time + math.tau * uniform(key, axis, _BIAS, 1)
    return math.sqrt(2 / 3) * math.sin(phase)


@inlined
def _clear(rows: Array, first: int, last: int) -> None:
    flat = rows[first:last].flat
    for k in range(rows[first:last].size):
        flat[k] = 0


@subroutine
def clear_lists(obs: ObservationArrays, first: int, last: int) -> None:
    """Empty what `sense_near` and `sense_targets` add to, in the worlds from `first` up to `last`."""
    for vectors in (obs.neighbor_position, obs.neighbor_velocity, obs.target_position):
        _clear(vectors, first, last)
    for vectors in (obs.obstacle_normal, obs.obstacle_center, obs.obstacle_velocity):
        _clear(vectors, first, last)
    for numbers in (obs.obstacle_distance, obs.target_center, obs.target_center_velocity):
        _clear(numbers, first, last)
    for masks in (obs.neighbor_mask, obs.obstacle_mask, obs.target_mask):
        _clear(masks, first, last)
    _clear(obs.obstacle_shape, first, last)
    _clear(obs.target_count, first, last)


@subroutine
def sense_self(sim: SimState, episode: EpisodeState, obs: ObservationArrays, w: int) -> None:
    params = sim.params
    key = sim.key[w]
    step = sim.step[w]
    time = step * CONTROL_DT
    for i in range(sim.body.shape[1]):
        position = load(sim.body[w, i])
        velocity = load(sim.body[w, i], VELOCITY)
        if params.position_bias > 0:
            bias = (_bias(key, time, position, 0), _bias(key, time, position, 1), _bias(key, time, position, 2))
            position = add(position, bias, params.position_bias)
        if params.position_noise > 0:
            position = add(position, gaussian(key, step, i, _POSITION), params.position_noise)
        if params.velocity_noise > 0:
            velocity = add(velocity, gaussian(key, step, i, _VELOCITY), params.velocity_noise)
        store(obs.position[w, i], position)
        store(obs.velocity[w, i], velocity)
        store(obs.offset[w, i], load(episode.offset[w, i]))
        obs.time[w, i] = time
        obs.active[w, i] = episode.active[w, i]

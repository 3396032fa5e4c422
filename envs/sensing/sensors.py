"""Filling each drone's row of the observation with what it can know."""

import math

from flockopt.arrays import Array
from flockopt.envs.records import (
    BEACON_VELOCITY,
    CONTROL_DT,
    COVERAGE,
    PATH_VELOCITY,
    SENDER,
    TARGET_SLOTS,
    TO_TARGET,
    VELOCITY,
    EpisodeState,
    SimState,
    bounded,
)
from flockopt.envs.sensing.estimation import estimate_velocity
from flockopt.envs.sensing.neighbors import Grid, query, squared_distance
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.kernel import ZERO, Vec, add, dot, gaussian, inlined, load, scale, store, sub, subroutine, uniform
from flockopt.team import BEACON_FLOATS

_POSITION, _VELOCITY = 0, -10_000  # channels of a drone's noise; target k has 1 + k, and lost beacons -1 - sender
_BIAS, _TARGETS = -2, -3  # stand in for the drone's number in draws that all drones share
_BIAS_WAVE_NUMBER, _BIAS_FREQUENCY = 1.2, 0.1  # rad/m and rad/s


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
    params, key, step = sim.params, sim.key[w], sim.step[w]
    time = step * CONTROL_DT
    for i in range(sim.body.shape[1]):
        position, velocity = load(sim.body[w, i]), load(sim.body[w, i], VELOCITY)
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
        obs.time[w, i], obs.active[w, i] = time, episode.active[w, i]


@inlined
def _beacon(sim: SimState, obs: ObservationArrays, w: int, i: int) -> tuple[Vec, Vec, Vec]:
    """A drone's measured position, its velocity and its way to the targets."""
    position = load(obs.position[w, i])
    if sim.params.silent:
        return position, ZERO, ZERO
    way = bounded(sub(load(obs.target_center[w, i]), position)) if obs.target_count[w, i] else ZERO
    return position, load(obs.velocity[w, i]), way


@subroutine
def sense_links(sim: SimState, episode: EpisodeState, obs: ObservationArrays, w: int) -> None:
    """Graph neighbours as their last beacon showed them."""
    prompt = episode.beacons.shape[1] == 1 and sim.params.beacon_period == 1 and sim.params.loss == 0
    if not prompt:
        _pass_beacons(sim, episode, obs, w)
    for i in range(episode.links.shape[1]):
        for slot in range(episode.links.shape[2]):
            j, heard = episode.links[w, i, slot], episode.heard[w, i, slot]
            if j < 0:
                position = velocity = way = ZERO
            elif prompt:
                position, velocity, way = _beacon(sim, obs, w, j)
            else:
                position, velocity, way = load(heard), load(heard, BEACON_VELOCITY), load(heard, TO_TARGET)
            obs.link_id[w, i, slot], obs.link_mask[w, i, slot] = j, j >= 0
            store(obs.link_position[w, i, slot], position)
            store(obs.link_velocity[w, i, slot], velocity)
            store(obs.link_to_target[w, i, slot], way)
            store(obs.link_offset[w, i, slot], load(episode.offset[w, j]) if j >= 0 else ZERO)


@subroutine
def _pass_beacons(sim: SimState, episode: EpisodeState, obs: ObservationArrays, w: int) -> None:
    """Send beacons and fill in `episode.heard`: late, and unchanged where one is lost."""
    step, depth = sim.step[w], episode.beacons.shape[1]
    sent, beacons = episode.beacons[w, step % depth], episode.beacons[w, max(step - depth + 1, 0) % depth]
    period, loss = sim.params.beacon_period, sim.params.loss
    for i in range(len(sent)):
        if step % period:  # between beacons, the last one stands
            for k in range(BEACON_FLOATS):
                sent[i, k] = episode.beacons[w, (step - 1) % depth, i, k]
            continue
        position, velocity, way = _beacon(sim, obs, w, i)
        store(sent[i], position)
        store(sent[i], velocity, BEACON_VELOCITY)
        store(sent[i], way, TO_TARGET)
    arrival = step - max(step - depth + 1, 0) % period
    for i in range(len(beacons)):
        for slot, j in enumerate(episode.links[w, i]):
            heard = episode.heard[w, i, slot]
            if j >= 0 and (heard[SENDER] != j or loss == 0 or uniform(sim.key[w], arrival, i, -1 - j) > loss):
                for k in range(BEACON_FLOATS):
                    heard[k] = beacons[j, k]
            heard[SENDER] = j


@inlined
def _see_target(obs: ObservationArrays, distances: Array, w: int, i: int, seen: Vec, velocity: Vec) -> None:
    """Fold one target into a drone's running means and its list of the nearest."""
    count = obs.target_count[w, i] = obs.target_count[w, i] + 1
    center, drift, slots = (
        obs.target_center[w, i],
        obs.target_center_velocity[w, i],
        obs.target_position[w, i],
    )
    store(center, add(load(center), sub(seen, load(center)), 1 / count))
    store(drift, add(load(drift), sub(velocity, load(drift)), 1 / count))
    apart, at = sub(seen, load(obs.position[w, i])), min(count, TARGET_SLOTS) - 1
    distance = dot(apart, apart)
    if count <= TARGET_SLOTS or distance < distances[at]:
        obs.target_mask[w, i, at] = 1
        while at > 0 and distances[at - 1] > distance:
            store(slots[at], load(slots[at - 1]))
            distances[at] = distances[at - 1]
            at -= 1
        store(slots[at], seen)
        distances[at] = distance


@subroutine
def sense_targets(sim: SimState, episode: EpisodeState, obs: ObservationArrays, grid: Grid, w: int) -> None:
    """Also sets each drone's true goal, and the share of targets within range of an active drone."""
    params, body, targets, goal = sim.params, sim.body[w], episode.target[w], episode.goal[w]
    size, shared = len(body), params.shared_targets
    for i in range(size):
        store(goal[i], ZERO)
    covered, estimated = 0, len(episode.estimator_gains) > 0
    for k in range(len(targets)):
        target, owner = load(targets[k]), k if k < size else k % size
        reach = params.target_range or params.sensing_range
        close = squared_distance(load(body[owner]), target, params.planar) <= reach * reach
        watched, in_sight = close and episode.active[w, owner], close or params.target_range == 0
        found = query(grid, body, target, reach, params.planar) if shared or not watched else 0
        for hit in range(found):
            watched |= episode.active[w, grid.found[hit]]
        covered += watched
        if not shared:
            store(goal[owner], add(load(goal[owner]), target))
            grid.found[0], found = owner, int(in_sight)
        seen, velocity = target, load(targets[k], PATH_VELOCITY)
        if estimated:  # one positioning system measures the target for all
            seen = add(target, gaussian(sim.key[w], sim.step[w], _TARGETS, k), params.target_noise)
            velocity = estimate_velocity(episode.estimator_gains, episode.estimate[w, k], seen)
        for i in grid.found[:found]:
            if params.target_noise > 0 and not estimated:
                seen = add(target, gaussian(sim.key[w], sim.step[w], i, 1 + k), params.target_noise)
            _see_target(obs, grid.target_distance[i], w, i, bounded(seen), bounded(velocity))
            if shared:
                store(goal[i], add(load(goal[i]), target))
    each, more = divmod(len(targets), size)
    for i in range(size):
        count = obs.target_count[w, i] if shared else each + (i < more)
        store(goal[i], scale(load(goal[i]), 1 / count) if count else load(episode.start[w, i]))
        episode.counted[w, i] = count > 0 and episode.active[w, i]
    episode.scores[w, COVERAGE] = covered / len(targets)

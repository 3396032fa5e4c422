"""Filling each drone's row of the observation with what it can know."""

from flockopt._kernel import ZERO, Vec, add, clamp, gaussian, inlined, load, norm, scale, store, sub, uniform
from flockopt._team import CYLINDER, DRONE_RADIUS
from flockopt._types import Array
from flockopt.envs._geometry import surface
from flockopt.envs._neighbors import Grid, query
from flockopt.envs._observation import Senses
from flockopt.envs._scene import (
    ALLOCATE,
    BOUND,
    CONTROL_DT,
    COVERAGE,
    NAVIGATE,
    NEIGHBOR_SLOTS,
    OBSTACLE_SLOTS,
    TARGET_SLOTS,
    TRACK,
    VELOCITY,
    Mission,
    Scene,
)


@inlined
def _bounded(a: Vec) -> Vec:
    """Inside the observation space, however far a spline through uneven waypoints swings."""
    return (clamp(a[0], -BOUND, BOUND), clamp(a[1], -BOUND, BOUND), clamp(a[2], -BOUND, BOUND))


@inlined
def _clear(rows: Array) -> None:
    flat = rows.flat
    for k in range(rows.size):
        flat[k] = 0


@inlined
def sense_self(scene: Scene, mission: Mission, senses: Senses, w: int) -> None:
    for i in range(scene.body.shape[1]):
        position, velocity = load(scene.body[w, i]), load(scene.body[w, i], VELOCITY)
        if scene.rules.position_noise > 0:
            position = add(position, gaussian(scene.key[w], scene.step[w], i, 0), scene.rules.position_noise)
        store(senses.position[w, i], position)
        store(senses.velocity[w, i], velocity)
        store(senses.offset[w, i], load(mission.offset[w, i]))
        senses.time[w, i], senses.active[w, i] = scene.step[w] * CONTROL_DT, mission.active[w, i]


@inlined
def sense_near(scene: Scene, senses: Senses, w: int) -> None:
    """Drones and obstacles whose surface is within the sensing range of a drone's centre."""
    reach = scene.rules.sensing_range - DRONE_RADIUS
    for rows in (
        senses.neighbor_position,
        senses.neighbor_velocity,
        senses.obstacle_normal,
        senses.obstacle_center,
        senses.obstacle_velocity,
    ):
        _clear(rows[w])
    _clear(senses.obstacle_shape[w])
    _clear(senses.obstacle_distance[w])
    _clear(senses.neighbor_mask[w])
    _clear(senses.obstacle_mask[w])
    for i in range(scene.body.shape[1]):
        near, gaps, position = scene.near[w, i], scene.near_gap[w, i], load(senses.position[w, i])
        for slot in range(NEIGHBOR_SLOTS):
            j = near[slot]
            if j < 0 or gaps[slot] > reach:
                break
            senses.neighbor_mask[w, i, slot] = 1
            store(senses.neighbor_position[w, i, slot], load(senses.position[w, j]))
            store(senses.neighbor_velocity[w, i, slot], load(senses.velocity[w, j]))
        for slot in range(OBSTACLE_SLOTS):
            k = near[NEIGHBOR_SLOTS + slot]
            if k < 0 or gaps[NEIGHBOR_SLOTS + slot] > reach:
                break
            x, y, z = load(scene.obstacle[w, k])
            velocity = load(scene.obstacle[w, k], 3)
            if scene.shape[k] == CYLINDER:
                z, velocity = position[2], (velocity[0], velocity[1], 0.0)
            distance, normal = surface(scene.shape[k], load(scene.half_size[w, k]), sub(position, (x, y, z)))
            senses.obstacle_mask[w, i, slot], senses.obstacle_distance[w, i, slot] = 1, distance
            senses.obstacle_shape[w, i, slot] = scene.shape[k]
            store(senses.obstacle_normal[w, i, slot], normal)
            store(senses.obstacle_center[w, i, slot], (x, y, z))
            store(senses.obstacle_velocity[w, i, slot], _bounded(velocity))


@inlined
def sense_links(scene: Scene, mission: Mission, senses: Senses, w: int) -> None:
    """Graph neighbours as their last beacon showed them: delayed, and kept when the next is lost."""
    step, depth = scene.step[w], mission.beacons.shape[1]
    sent, beacons = mission.beacons[w, step % depth], mission.beacons[w, max(step - depth + 1, 0) % depth]
    for i in range(len(sent)):
        position = load(senses.position[w, i])
        store(sent[i], position)
        store(sent[i], load(senses.velocity[w, i]), 3)
        store(
            sent[i], _bounded(sub(load(senses.target_center[w, i]), position)) if senses.target_count[w, i] else ZERO, 6
        )
    loss = scene.rules.loss
    for i in range(len(beacons)):
        for slot, j in enumerate(mission.links[w, i]):
            heard = mission.heard[w, i, slot]
            if j < 0:
                heard[:] = 0.0
            elif heard[9] != j or loss == 0 or uniform(scene.key[w], step, i, -1 - j) > loss:
                for k in range(9):
                    heard[k] = beacons[j, k]
            heard[9], senses.link_id[w, i, slot], senses.link_mask[w, i, slot] = j, j, j >= 0
            store(senses.link_position[w, i, slot], load(heard))
            store(senses.link_velocity[w, i, slot], load(heard, 3))
            store(senses.link_to_target[w, i, slot], load(heard, 6))
            store(senses.link_offset[w, i, slot], load(mission.offset[w, j]) if j >= 0 else ZERO)
            if scene.rules.task == ALLOCATE:
                senses.link_weight[w, i, slot] = mission.weight[j] if j >= 0 else 0.0


@inlined
def _see_target(senses: Senses, distances: Array, w: int, i: int, seen: Vec, velocity: Vec) -> None:
    """Fold one target into a drone's running means and its list of the nearest."""
    count = senses.target_count[w, i] = senses.target_count[w, i] + 1
    center, drift, slots = (
        senses.target_center[w, i],
        senses.target_center_velocity[w, i],
        senses.target_position[w, i],
    )
    store(center, add(load(center), sub(seen, load(center)), 1 / count))
    store(drift, add(load(drift), sub(velocity, load(drift)), 1 / count))
    distance, at = norm(sub(seen, load(senses.position[w, i]))), min(count, TARGET_SLOTS) - 1
    if count <= TARGET_SLOTS or distance < distances[at]:
        senses.target_mask[w, i, at] = 1
        while at > 0 and distances[at - 1] > distance:
            store(slots[at], load(slots[at - 1]))
            distances[at] = distances[at - 1]
            at -= 1
        store(slots[at], seen)
        distances[at] = distance


@inlined
def sense_targets(scene: Scene, mission: Mission, senses: Senses, grid: Grid, w: int) -> None:
    """Also sets each drone's true goal, and the share of targets within range of an active drone."""
    rules, body, targets, goal = scene.rules, scene.body[w], mission.target[w], mission.goal[w]
    size, shared = len(body), rules.task == TRACK and rules.target_range > 0
    for rows in (senses.target_center, senses.target_center_velocity):
        _clear(rows[w])
    _clear(senses.target_position[w])
    _clear(senses.target_mask[w])
    _clear(senses.target_count[w])
    _clear(goal)
    covered = 0
    for k in range(len(targets)):
        target, owner = load(targets[k]), k % size
        watched, in_sight = False, rules.target_range == 0
        found = query(grid, body, target, rules.target_range or rules.sensing_range, rules.planar)
        for j in grid.found[:found]:
            watched, in_sight = watched or mission.active[w, j], in_sight or j == owner
        covered += watched
        if not shared:
            store(goal[owner], add(load(goal[owner]), target))
            grid.found[0], found = owner, int(in_sight)
        for i in grid.found[:found]:
            seen = target
            if rules.target_noise > 0:
                seen = add(seen, gaussian(scene.key[w], scene.step[w], i, 1 + k), rules.target_noise)
            _see_target(senses, grid.target_distance[i], w, i, _bounded(seen), _bounded(load(targets[k], 3)))
            if shared:
                store(goal[i], add(load(goal[i]), target))
    for i in range(size):
        count = senses.target_count[w, i] if shared else (len(targets) - i + size - 1) // size
        store(goal[i], scale(load(goal[i]), 1 / count) if count else load(mission.start[w, i]))
        mission.counted[w, i] = count > 0 and mission.active[w, i]
    mission.scores[w, COVERAGE] = covered / len(targets)


@inlined
def sense_task(scene: Scene, mission: Mission, senses: Senses, w: int) -> None:
    rules, center = scene.rules, _bounded(load(mission.guide[w]))
    for i in range(scene.body.shape[1]):
        if rules.task == NAVIGATE:
            store(senses.bounds_low[w, i], _bounded(sub(center, rules.bounds)))
            store(senses.bounds_high[w, i], _bounded(add(center, rules.bounds)))
        elif rules.task == ALLOCATE:
            demand, drift = center, _bounded(load(mission.guide[w], 3))
            if not rules.has_guide:
                demand, drift = _bounded(load(mission.goal[w, i])), load(senses.target_center_velocity[w, i])
            senses.weight[w, i] = mission.weight[i]
            store(senses.demand[w, i], demand)
            store(senses.demand_velocity[w, i], drift)

"""What a drone senses of the targets."""

from flockopt.arrays import Array
from flockopt.envs.records import (
    COVERAGE,
    PATH_VELOCITY,
    TARGET_SLOTS,
    EpisodeState,
    SimState,
    bounded,
)
from flockopt.envs.sensing.estimation import estimate_velocity
from flockopt.envs.sensing.neighbors import Grid, query, squared_distance
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.envs.sensing.sight import in_line_of_sight
from flockopt.kernel import ZERO, Vec, add, dot, gaussian, inlined, load, scale, store, sub, subroutine, uniform

_ALL_DRONES = -3  # stands in for the drone's number in draws that all drones share
_DETECTION = -(2**30)  # the channel of target 0's missed detections; the others count down


@inlined
def see_target(obs: ObservationArrays, distances: Array, w: int, i: int, seen: Vec, velocity: Vec) -> None:
    """Fold one target into a drone's running means and its list of the nearest."""
    count = obs.target_count[w, i] = obs.target_count[w, i] + 1
    center = obs.target_center[w, i]
    drift = obs.target_center_velocity[w, i]
    slots = obs.target_position[w, i]
    store(center, add(load(center), sub(seen, load(center)), 1 / count))
    store(drift, add(load(drift), sub(velocity, load(drift)), 1 / count))
    apart = sub(seen, load(obs.position[w, i]))
    at = min(count, TARGET_SLOTS) - 1
    distance = dot(apart, apart)
    if count <= TARGET_SLOTS or distance < distances[at]:
        obs.target_mask[w, i, at] = 1
        while at > 0 and distances[at - 1] > distance:
            store(slots[at], load(slots[at - 1]))
            distances[at] = distances[at - 1]
            at -= 1
        store(slots[at], seen)
        distances[at] = distance


@inlined
def is_detected(sim: SimState, w: int, i: int, k: int) -> bool:
    return sim.params.detection == 1 or uniform(sim.key[w], sim.step[w], i, _DETECTION - k) < sim.params.detection


@inlined
def measured(sim: SimState, w: int, i: int, k: int, target: Vec) -> Vec:
    """Where drone `i` measures target `k`."""
    if sim.params.target_noise == 0:
        return target
    return add(target, gaussian(sim.key[w], sim.step[w], i, 1 + k), sim.params.target_noise)


@inlined
def _reach(sim: SimState, i: int) -> float:
    return sim.target_range[i] or sim.sensing_range[i]


@inlined
def _find_viewers(sim: SimState, episode: EpisodeState, grid: Grid, w: int, k: int) -> int:
    """Put the drones that have target `k` in view into `grid.found`, and return their number."""
    count = 0
    for hit in range(query(grid, sim.body[w], load(episode.target[w, k]), sim.params.view_range, sim.params.planar)):
        i = grid.found[count] = grid.found[hit]
        count += grid.squared[hit] <= _reach(sim, i) ** 2 and in_line_of_sight(sim, episode, w, i, k)
    return count


@inlined
def _find_receivers(sim: SimState, episode: EpisodeState, grid: Grid, w: int, k: int) -> tuple[int, bool]:
    """Put the drones that are told of target `k` into `grid.found`. Returns their number, and whether it is covered."""
    params = sim.params
    target = load(episode.target[w, k])
    owner = k % sim.body.shape[1]
    in_range = squared_distance(load(sim.body[w, owner]), target, params.planar) <= _reach(sim, owner) ** 2
    owner_sees = in_range and in_line_of_sight(sim, episode, w, owner, k)
    covered = owner_sees and episode.active[w, owner]
    count = 0
    if params.shared_targets or not covered:
        count = _find_viewers(sim, episode, grid, w, k)
    for hit in range(count):
        covered |= episode.active[w, grid.found[hit]]
    if params.shared_targets:
        return count, covered
    grid.found[0] = owner
    return int(owner_sees or sim.target_range[owner] == 0), covered


@inlined
def _tell(sim: SimState, episode: EpisodeState, obs: ObservationArrays, grid: Grid, w: int, k: int, count: int) -> None:
    """Show target `k` to the first `count` drones of `grid.found`."""
    target = load(episode.target[w, k])
    seen = target
    velocity = load(episode.target[w, k], PATH_VELOCITY)
    estimated = len(episode.estimator_gains) > 0
    if estimated:  # one positioning system measures the target for all
        seen = add(target, gaussian(sim.key[w], sim.step[w], _ALL_DRONES, k), sim.params.target_noise)
        velocity = estimate_velocity(episode.estimator_gains, episode.estimate[w, k], seen)
    for i in grid.found[:count]:
        if is_detected(sim, w, i, k):
            own = seen if estimated else measured(sim, w, i, k, target)
            see_target(obs, grid.target_distance[i], w, i, bounded(own), bounded(velocity))


@subroutine
def sense_targets(sim: SimState, episode: EpisodeState, obs: ObservationArrays, grid: Grid, w: int) -> None:
    """Also sets the true centre of each drone's targets, and the share of targets in an active drone's sight."""
    size = sim.body.shape[1]
    targets = episode.target[w]
    goal = episode.goal[w]
    shares = grid.target_shares
    for i in range(size):
        store(goal[i], ZERO)
        shares[i] = 0
    covered = 0
    for k in range(len(targets)):
        count, watched = _find_receivers(sim, episode, grid, w, k)
        covered += watched
        _tell(sim, episode, obs, grid, w, k, count)
        for i in grid.found[: count if sim.params.shared_targets else 1]:  # an own target counts even when unseen
            store(goal[i], add(load(goal[i]), load(targets[k])))
            shares[i] += 1
    for i in range(size):
        store(goal[i], scale(load(goal[i]), 1 / shares[i]) if shares[i] else load(episode.start[w, i]))
        episode.counted[w, i] = shares[i] > 0 and episode.active[w, i]
    episode.scores[w, COVERAGE] = covered / len(targets)
